// Package config reads the file that `hdfslun serve --config` names: the project's TOML, or an ietd.conf with the
// access lists beside it. Both give one [File].
//
// A file says two kinds of thing. Its top-level keys are the flags of serve, under the same names; [File.SetFlags]
// hands them to the flags' own parsers, so that a flag and its key cannot drift apart. The rest is what a command
// line cannot hold: targets, their LUNs, and who may use them.
//
// Every mistake is an [Error] with a file and a line. A mistake can put a secret anywhere in a line, so no message
// quotes a line, nor passes on a message of the TOML library that might.
package config
