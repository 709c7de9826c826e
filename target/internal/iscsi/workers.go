package iscsi

import "sync"

// maxIdleWorkers bounds the goroutines kept for later tasks.
const maxIdleWorkers = 256

// workerPool runs tasks that wait. It reuses goroutines, the latest first,
// because their stacks have grown already and are still in the CPU's cache. The
// command windows bound how many are busy.
type workerPool struct {
	mu      sync.Mutex
	idle    []chan *task
	stopped bool
}

// start never waits.
func (p *workerPool) start(t *task) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.idle); n > 0 {
		p.idle[n-1] <- t
		p.idle = p.idle[:n-1]
	} else {
		go p.work(t)
	}
}

func (p *workerPool) work(t *task) {
	inbox := make(chan *task, 1)
	for ; t != nil; t = <-inbox {
		t.work()
		if !p.rest(inbox) {
			return
		}
	}
}

func (p *workerPool) rest(inbox chan *task) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped || len(p.idle) == maxIdleWorkers {
		return false
	}
	p.idle = append(p.idle, inbox)
	return true
}

// stop ends the idle workers, and each of the others after its task.
func (p *workerPool) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, inbox := range p.idle {
		close(inbox)
	}
	p.idle, p.stopped = nil, true
}
