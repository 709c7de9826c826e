package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// errNotUTF8 refuses to guess at a code page where a wrong guess would change a secret or a name.
var errNotUTF8 = errors.New("a character outside a comment is not UTF-8: save the file as UTF-8")

// readText is the one place that reads a file. The caller's message names it.
func readText(path string) (string, error) {
	data, err := readBounded(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return "", err
	}
	return decode(data)
}

func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("it is larger than the limit of %d MiB", maxFileSize>>20)
	}
	return data, err
}

// decode returns UTF-8 with plain line ends. Bytes of a legacy code page become U+FFFD, harmless in a comment.
func decode(data []byte) (string, error) {
	data, err := encodingOf(data).NewDecoder().Bytes(data)
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return "", errors.New("it is not text")
	}
	text := strings.TrimSuffix(string(data), "\x1a") // DOS marks a file's end
	return strings.NewReplacer("\ufeff", "", "\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text), nil
}

// encodingOf goes by the byte-order mark, or by the zero bytes of a first character in ASCII.
func encodingOf(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xfe\xff"), starts("\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case starts("\xff\xfe"), len(data) > 1 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	return unicode.UTF8
}

// garbled reports whether decode met bytes in s that it could not read.
func garbled(s string) bool { return strings.ContainsRune(s, utf8.RuneError) }

// line is a line of an ietd.conf or an access list, with its continuations.
type line struct {
	at   Position
	text string
}

// logicalLines drops comments and empty lines, and joins a line that ends in a backslash to the next.
func logicalLines(path, text string) []line {
	var lines []line
	var joined strings.Builder
	start := 0
	for i, raw := range strings.Split(text+"\n", "\n") {
		if start == 0 {
			if strings.HasPrefix(strings.TrimSpace(raw), "#") {
				continue
			}
			start = i + 1
		}
		part, continued := strings.CutSuffix(strings.TrimRight(raw, " \t"), `\`)
		joined.WriteString(part)
		if continued {
			continue
		}
		if whole := strings.TrimSpace(joined.String()); whole != "" {
			lines = append(lines, line{Position{path, start}, whole})
		}
		joined.Reset()
		start = 0
	}
	return lines
}

// cutWord splits off the first word.
func cutWord(s string) (word, rest string) {
	words := strings.Fields(s)
	if len(words) == 0 {
		return "", ""
	}
	_, rest, _ = strings.Cut(s, words[0])
	return words[0], strings.TrimSpace(rest)
}
