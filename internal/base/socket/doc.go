// Package socket reads and writes TCP connections at less cost than package net.
//
// Go's sockets never block, yet each call on one is announced to the scheduler as if it might. That wakes the
// runtime's monitor thread, which then polls every 20 µs and hands the caller's processor to another thread when a
// call takes longer. With one small request at a time, those threads cost more than the request does. The calls
// here are not announced. Waiting, deadlines and closing are still package net's.
package socket
