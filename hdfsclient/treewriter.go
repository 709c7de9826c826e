package hdfsclient

import (
	"context"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
)

// treeWriter is a store.Writer. It tells the file's cache entry what is durable, so that reading it back needs no
// NameNode.
type treeWriter struct {
	w    *Writer
	file *file
}

func (t *treeWriter) Write(ctx context.Context, p []byte) error { return storeError(t.w.Write(ctx, p)) }

func (t *treeWriter) Sync(ctx context.Context) func(context.Context) error {
	w := t.w
	var seqno int64
	err := w.step(ctx, "sync", func() (err error) {
		if !w.unused() {
			seqno, err = w.send(ctx, datanode.Packet{Sync: true})
		}
		return err
	})
	b, base, sent := w.block, w.base, w.sent
	if err != nil || b == nil {
		return func(context.Context) error { return storeError(err) }
	}
	if !b.synced {
		b.synced = true
		t.publish(b, true)
	}
	return func(ctx context.Context) error {
		err := b.pipeline.Wait(ctx, seqno)
		if err == nil {
			err = w.record(ctx, b, sent)
		}
		if err == nil {
			t.file.reached(base + sent)
		}
		return storeError(pathError("sync", w.name, err))
	}
}

// publish shows readers the file's only block, unless the cluster has tokens: a writer's does not let it read.
func (t *treeWriter) publish(b *openBlock, open bool) {
	if b == nil || len(b.Token.Identifier) > 0 || t.w.Size() > t.w.info.BlockSize {
		return
	}
	e := extent{Block: b.Block}
	if !open {
		e.Size = t.w.Size()
	}
	t.file.layout.Store(&layout{extents: []extent{e}, open: open, cipher: t.w.cipher})
}

func (t *treeWriter) Close(ctx context.Context) error {
	b := t.w.block
	if err := t.w.Close(ctx); err != nil {
		return storeError(err)
	}
	t.publish(b, false)
	t.file.reached(t.w.Size())
	return nil
}

func (t *treeWriter) Abort() { t.w.Abort() }
