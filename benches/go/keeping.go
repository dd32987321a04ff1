package main

import (
	"bufio"
	"bytes"
	"fmt"
	"log"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
)

type request struct {
	asked, needed, lasts int
	detaches             bool
}

type turn struct {
	requests []request
	collects bool
}

type lease struct {
	buffer   *bytes.Buffer
	end      int
	detached bool
}

// Serves the load on standard input from a pool of bytes.Buffer, as src/buffers does in Rust.
//
//	go run . --keeping THREADS WARM-UP
//
// It counts capacities, so that garbage is not held against Go: a buffer that grows counts for what
// it gains, and one that is let go is freed at once. Only the heap can tell what a collect drops.
func keeping(threads, warmUp int) {
	turns := readTurns()
	pool := &sync.Pool{New: func() any { return new(bytes.Buffer) }}
	var held []lease
	var allocated, live, peak int

	grow := func(buffer *bytes.Buffer, size int) {
		before := buffer.Cap()
		buffer.Grow(size)
		allocated += buffer.Cap() - before
		live += buffer.Cap() - before
		peak = max(peak, live)
	}
	serve := func(now int) {
		for _, next := range turns[now].requests {
			buffer := pool.Get().(*bytes.Buffer)
			grow(buffer, next.asked)
			for buffer.Cap() < next.needed {
				grow(buffer, buffer.Cap()+1)
			}
			held = append(held, lease{buffer, now + next.lasts, next.detaches})
		}
		held = slices.DeleteFunc(held, func(it lease) bool {
			switch {
			case it.end > now:
				return false
			case it.detached:
				live -= it.buffer.Cap()
			default:
				pool.Put(it.buffer)
			}
			return true
		})
	}

	starts, done := make([]chan int, threads), make(chan struct{})
	for i := range starts {
		starts[i] = make(chan int)
		go func() {
			runtime.LockOSThread()
			for now := range starts[i] {
				serve(now)
				done <- struct{}{}
			}
		}()
	}

	// With one processor for one thread, no buffer is stranded in another's private slot.
	runtime.GOMAXPROCS(min(threads, runtime.NumCPU()))
	debug.SetGCPercent(-1)
	before := liveAfterCollect()
	for now, next := range turns {
		if now == warmUp {
			allocated = 0
		}
		starts[now%threads] <- now
		<-done
		if next.collects {
			live = liveAfterCollect() - before
		}
	}
	fmt.Printf("allocated %d\npeak %d\n", allocated, peak)
}

func readTurns() (turns []turn) {
	for input := bufio.NewReader(os.Stdin); ; {
		var count int
		var next turn
		if _, err := fmt.Fscan(input, &count, &next.collects); err != nil {
			return turns
		}
		next.requests = make([]request, count)
		for i := range next.requests {
			it := &next.requests[i]
			if _, err := fmt.Fscan(input, &it.asked, &it.needed, &it.lasts, &it.detaches); err != nil {
				log.Fatal(err)
			}
		}
		turns = append(turns, next)
	}
}

func liveAfterCollect() int {
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	return int(memory.HeapAlloc)
}
