package hdfsclient

import (
	"fmt"
	"testing"
)

func TestTheCacheIsBoundedAndForgetsByDirectory(t *testing.T) {
	c := newFileCache()
	for i := range maxCachedFiles + 100 {
		c.put(fmt.Sprintf("d/%d/%d", i%20, i), &file{})
	}
	wantEqual(t, "the size", c.files.Len(), maxCachedFiles)
	c.drop("d/1")
	for name, kept := range map[string]bool{"d/1/1001": false, "d/11/1011": true, "d/0/0": false} {
		_, ok := c.get(name)
		wantEqual(t, name, ok, kept)
	}
	c.drop("")
	wantEqual(t, "what is left", c.files.Len()+len(c.below), 0)
}
