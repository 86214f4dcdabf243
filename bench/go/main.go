// Go's side of the benchmark: one run of the load in ../src/harness.rs, on goroutines.
// It keeps to Go 1.19, which Debian 12 ships.
package main

import (
	"flag"
	"fmt"
	"math"
	"sort"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

var (
	kind    = flag.String("kind", "mutex", "mutex or rwlock")
	threads = flag.Int("threads", 1, "goroutines")
	inside  = flag.Int("inside", 0, "steps inside the lock")
	outside = flag.Int("outside", 0, "steps outside the lock")
	writes  = flag.Uint64("writes", 100, "percentage of writes")
	locks   = flag.Uint64("locks", 1, "locks to spread over")
	stall   = flag.Bool("stall", false, "hold the lock for 5 ms before measuring")
	timed   = flag.Bool("timed", false, "time each wait")
	length  = flag.Duration("length", 100*time.Millisecond, "time to measure")
)

type cell struct {
	_      [128]byte
	mutex  sync.Mutex
	rwlock sync.RWMutex
	count  uint64
	_      [128]byte
}

type worker struct {
	_                                [128]byte
	value, seed, operations, updates uint64
	waits                            []time.Duration
}

const (
	warmingUp = iota
	measuring
	done
)

var phase atomic.Int32

//go:noinline
func chain(value uint64, steps int) uint64 {
	for step := uint64(0); step < uint64(steps); step++ {
		value = value*0x9e3779b97f4a7c15 ^ step
	}
	return value
}

func (w *worker) work(steps int) {
	if steps != 0 {
		w.value = chain(w.value, steps)
	}
}

func (w *worker) random(bound uint64) uint64 {
	w.seed = w.seed*6364136223846793005 + 1
	return (w.seed >> 32) * bound >> 32
}

func (w *worker) run(cells []cell) {
	isMutex, isMixed := *kind == "mutex", *locks != 1 || *writes != 100
	for now := phase.Load(); now != done; now = phase.Load() {
		c, isWrite := &cells[0], true
		if isMixed {
			c, isWrite = &cells[w.random(*locks)], w.random(100) < *writes
		}
		var asked time.Time
		if *timed {
			asked = time.Now()
		}
		switch {
		case isMutex:
			c.mutex.Lock()
		case isWrite:
			c.rwlock.Lock()
		default:
			c.rwlock.RLock()
		}
		if *timed && now == measuring {
			w.waits = append(w.waits, time.Since(asked))
		}
		w.work(*inside)
		if isWrite {
			c.count++
			w.updates++
		}
		switch {
		case isMutex:
			c.mutex.Unlock()
		case isWrite:
			c.rwlock.Unlock()
		default:
			c.rwlock.RUnlock()
		}
		w.work(*outside)
		w.operations += uint64(now)
	}
}

func cpuTime() int64 {
	var usage syscall.Rusage
	syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return usage.Utime.Nano() + usage.Stime.Nano()
}

func main() {
	flag.Parse()
	cells, workers := make([]cell, *locks), make([]worker, *threads)
	var group sync.WaitGroup
	for index := range workers {
		workers[index].seed = uint64(index) * 0x9e3779b9
		group.Add(1)
		go func(w *worker) {
			w.run(cells)
			group.Done()
		}(&workers[index])
	}
	time.Sleep(*length / 5)
	if *stall {
		cells[0].mutex.Lock()
		time.Sleep(5 * time.Millisecond)
		cells[0].mutex.Unlock()
	}
	cpu, start := cpuTime(), time.Now()
	phase.Store(measuring)
	time.Sleep(*length)
	phase.Store(done)
	elapsed := time.Since(start)
	cpu = cpuTime() - cpu
	group.Wait()

	var total, missing uint64
	var counts []uint64
	waits := []time.Duration{0}
	for index := range workers {
		w := &workers[index]
		total, missing = total+w.operations, missing+w.updates
		counts, waits = append(counts, w.operations), append(waits, w.waits...)
	}
	for index := range cells {
		missing -= cells[index].count
	}
	if missing != 0 {
		panic("an update was lost")
	}
	sort.Slice(waits, func(a, b int) bool { return waits[a] < waits[b] })
	sort.Slice(counts, func(a, b int) bool { return counts[a] < counts[b] })
	at := func(percent int) int64 { return int64(waits[((len(waits)-1)*percent+99)/100]) }
	operations := math.Max(float64(total), 1)
	fmt.Println(operations/elapsed.Seconds(), float64(cpu)/operations, counts[0], counts[len(counts)-1], at(50), at(99), at(100))
}
