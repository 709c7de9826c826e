// Package compact holds a LUN's log inside its budget, and gives space back.
//
// A [Cleaner] merges logged blocks into new chunk files, so that log files can go. A [Throttle] holds writers to its
// pace. Package policy has the arithmetic of both.
//
// A chunk that needs a file which is out of reach is never merged. Its logged blocks are appended again, and the budget
// grows by what is stuck in that way.
package compact
