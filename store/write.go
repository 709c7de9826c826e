package store

import "context"

// WriteFile stores data as a new, durable file. After an error the name may be left with a part of it.
func WriteFile(ctx context.Context, files Files, name string, data []byte, parents bool) error {
	w, err := files.Create(ctx, name, CreateOptions{MaxSize: int64(len(data)), Parents: parents})
	if err != nil {
		return err
	}
	defer w.Abort()
	if err := w.Write(ctx, data); err != nil {
		return err
	}
	return w.Close(ctx)
}
