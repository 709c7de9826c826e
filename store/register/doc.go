// Package register builds compare-and-swap registers from the atomic rename of a [store.Tree].
//
// A key is a directory that holds exactly one directory, named for the current version. Whoever renames that
// directory has swapped the register, and only one contender can. Everything else that a holder does goes through a
// path inside it, and nothing makes it again, so a holder that was replaced can change nothing, however late its calls
// are carried out.
//
//	KEY/v-NUMBER-TOKEN-VALUE/                  the current version; its time is the Beat
//	    value-HOLDER-NONCE-VALUE-LENGTH        a value
//	    trash-HOLDER-NONCE                     files on their way out
//	.tmp~TOKEN-new, .tmp~TOKEN-old             beside KEY: a register being made, or being dropped
//
// Each field is 16 lower-case hex digits. HOLDER is the token of the version that was current when the entry was
// made, or zero. An entry of an earlier holder is garbage unless it has the current value; each swap of a value and
// each RemoveIf clears garbage away. NONCE is random, so that a repeated call never meets its own half-written file. A
// value may therefore have several files, of which at least one is whole.
//
// A value file is two equal copies, one after the other, which are read separately. Numbers are little-endian.
//
//	offset    size    field
//	0         8       "HLUNREG\n"
//	8         4       format version, 1
//	12        4       LENGTH
//	16        8       VALUE, the value's token
//	24        LENGTH  the value
//	24+LENGTH 4       CRC-32C of the key followed by all the bytes above
//
// [Cells] is the same mechanism for the members of an array, which add three fields to the version's name.
//
// A crash can leave a temporary directory (see [IsTemporary]), which anyone may remove, or an empty key, which reads
// as no register and which anyone may prune.
package register
