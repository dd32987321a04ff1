package main

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
)

type request struct{ asked, written int }

// Serves the requests on standard input, as src/bin/memory/keeping.rs does.
//
//	go run . --keeping CONTENDER THREADS KEPT
func keeping(threads, kept int) {
	var requests []request
	for input := bufio.NewReader(os.Stdin); ; {
		var next request
		if _, err := fmt.Fscan(input, &next.asked, &next.written); err != nil {
			break
		}
		requests = append(requests, next)
	}

	pool := &sync.Pool{New: func() any { return new(bytes.Buffer) }}
	var hits, free int
	serve := func(next request) *bytes.Buffer {
		var buffer *bytes.Buffer
		leasing := allocatedBy(func() {
			buffer = pool.Get().(*bytes.Buffer)
			buffer.Grow(next.asked)
		})
		writing := allocatedBy(func() {
			for buffer.Len() < next.written {
				buffer.Write(piece[:min(len(piece), next.written-buffer.Len())])
			}
		})
		if leasing < next.asked {
			hits++
			if writing == 0 {
				free++
			}
		}
		return buffer
	}

	// A nil request tells a thread to give back all that it holds.
	turns, done := make([]chan *request, threads), make(chan struct{})
	for i := range turns {
		turn := make(chan *request)
		turns[i] = turn
		go func() {
			runtime.LockOSThread()
			held := make([]*bytes.Buffer, 0, kept+1)
			for next := range turn {
				keep := 0
				if next != nil {
					held, keep = append(held, serve(*next)), kept
				}
				for len(held) > keep {
					held[0].Reset()
					pool.Put(held[0])
					copy(held, held[1:])
					held[len(held)-1] = nil
					held = held[:len(held)-1]
				}
				done <- struct{}{}
			}
		}()
	}
	giveBack := func() {
		for _, turn := range turns {
			turn <- nil
			<-done
		}
	}

	giveBack()
	debug.SetGCPercent(-1)
	before := liveAfterCollect()
	for i := range requests {
		turns[i%threads] <- &requests[i]
		<-done
	}
	giveBack()
	idle := liveAfterCollect() - before
	later := liveAfterCollect() - before
	fmt.Printf("hits %d\nfree %d\nidle %d\nlater %d\n", hits, free, idle, later)
	runtime.KeepAlive(pool)
	runtime.KeepAlive(requests)
}

var (
	piece  [1024]byte
	memory runtime.MemStats
)

func allocatedBy(work func()) int {
	runtime.ReadMemStats(&memory)
	before := memory.TotalAlloc
	work()
	runtime.ReadMemStats(&memory)
	return int(memory.TotalAlloc - before)
}

func liveAfterCollect() int {
	runtime.GC()
	runtime.ReadMemStats(&memory)
	return int(memory.HeapAlloc)
}
