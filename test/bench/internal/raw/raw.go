// Package raw is the benchmarks' baseline: the HDFS library, used directly.
package raw

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/colinmarc/hdfs/v2"
	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/base/units"
)

// Dial connects to hdfs://HOST:PORT.
func Dial(url string) (*hdfs.Client, error) {
	address := strings.TrimPrefix(url, "hdfs://")
	if user := os.Getenv("HADOOP_USER_NAME"); user != "" {
		return hdfs.NewClient(hdfs.ClientOptions{Addresses: []string{address}, User: user})
	}
	return hdfs.New(address)
}

const (
	// FileSize is the size of the files that Rate moves.
	FileSize = 16 << 20
	workers  = 4
)

// Move writes or reads one file.
type Move func(client *hdfs.Client, name string, data []byte) error

// Rate applies move to the files that make up size bytes of dir, four at once, and returns the MiB per second.
func Rate(ctx context.Context, url, dir string, size int64, move Move) (float64, error) {
	// A client makes one NameNode call at a time, so each worker has its own.
	var clients [workers]*hdfs.Client
	var buffers [workers][]byte
	for i := range clients {
		client, err := Dial(url)
		if err != nil {
			return 0, err
		}
		defer client.Close()
		clients[i], buffers[i] = client, make([]byte, FileSize)
		_, _ = rand.Read(buffers[i]) // it never fails
	}
	if err := clients[0].MkdirAll(dir, 0o755); err != nil {
		return 0, err
	}
	group, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	for i := range clients {
		group.Go(func() (err error) {
			for file := i; file < int(size/FileSize) && err == nil; file += workers {
				err = errors.Join(ctx.Err(), move(clients[i], fmt.Sprintf("%s/%d", dir, file), buffers[i]))
			}
			return err
		})
	}
	err := group.Wait()
	return float64(size/units.MiB) / time.Since(began).Seconds(), err
}

// Write makes a synced file.
func Write(client *hdfs.Client, name string, data []byte) error {
	w, err := client.Create(name)
	if err != nil {
		return err
	}
	if _, err = w.Write(data); err == nil {
		err = w.Sync()
	}
	closing := w.Close()
	for tries := 0; errors.Is(closing, hdfs.ErrReplicating) && tries < 10_000; tries++ {
		time.Sleep(time.Millisecond)
		closing = w.Close()
	}
	return errors.Join(err, closing)
}

// Read fills data from the start of a file.
func Read(client *hdfs.Client, name string, data []byte) error {
	r, err := client.Open(name)
	if err != nil {
		return err
	}
	_, err = io.ReadFull(r, data)
	return errors.Join(err, r.Close())
}
