// Package compat has only tests: stores that released versions wrote, kept under testdata/, must open whole.
package compat
