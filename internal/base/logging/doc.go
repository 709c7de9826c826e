// Package logging builds the program's logger: log/slog, as text or JSON, in which a repeating error does not flood.
//
// Warnings and errors are told apart by their level and message, not by their attributes, so keep messages constant
// and put the details into attributes. Each kind may be logged ten times in a minute. Further ones are counted, and
// when the minute ends the last of them is logged with the attribute "suppressed", which says how many were left out.
//
// Both formats quote what they are given: a name with a line break in it cannot forge a second record.
package logging
