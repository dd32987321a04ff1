// Takes one sample of Go's sync.Pool, as src/suite/sample does of the Rust contenders: the same
// arguments, the same loops, the same clock and the same output.
//
//	go run . CONTENDER WORKLOAD THREADS SIZE MILLISECONDS
//
// keeping.go has the arguments of the memory benchmark.
package main

import (
	"fmt"
	"log"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	bufferSize  = 1500
	burstSize   = 100
	starvedPuts = 67
	batchSize   = 128
	batches     = 4
)

// Counted only in workloads in which one goroutine constructs.
var constructions int

func main() {
	if len(os.Args) == 4 && os.Args[1] == "--keeping" {
		keeping(number(os.Args[2]), number(os.Args[3]))
		return
	}
	if len(os.Args) != 6 {
		log.Fatal("usage: CONTENDER WORKLOAD THREADS SIZE MILLISECONDS")
	}
	contender, workload := os.Args[1], os.Args[2]
	threads, size := number(os.Args[3]), number(os.Args[4])
	budget := time.Duration(number(os.Args[5])) * time.Millisecond

	// One processor per thread that uses the pool, as ebbpool has.
	runtime.GOMAXPROCS(threads)
	// A pointer to the first byte stands for the object, whatever its size. It goes into an
	// interface without allocating, and comes out with one comparison.
	pool := &sync.Pool{New: func() any { return &make([]byte, size)[0] }}
	counted := &sync.Pool{New: func() any { constructions++; return &make([]byte, size)[0] }}

	switch workload {
	case "reset":
		race(threads, budget, 1, func(_, steps int) {
			for range steps {
				serve()
			}
		})
	case "single":
		race(threads, budget, 1, func(_, steps int) { single(pool, steps) })
	case "pair":
		race(threads, budget, 2, func(_, steps int) { pair(pool, steps) })
	case "burst":
		race(threads, budget, burstSize, func(_, steps int) { burst(pool, steps) })
	case "starvation":
		starvation(threads, budget)
	case "hand-off":
		handOff(counted, contender == "go-channel", budget)
	case "miss":
		miss(threads, size, budget)
	case "refill":
		refill(size)
	default:
		log.Fatalf("no workload is named %q", workload)
	}
}

func number(text string) int {
	value, err := strconv.Atoi(text)
	if err != nil {
		log.Fatal(err)
	}
	return value
}

var buffers = sync.Pool{New: func() any {
	// Alone on its cache lines, or two threads' slice headers could share one.
	padded := new(struct {
		buffer []byte
		_      [104]byte
	})
	padded.buffer = make([]byte, 0, bufferSize)
	return &padded.buffer
}}

// The reset lease. A plain Put costs Go less than a deferred one.
//
//go:noinline
func serve() {
	buffer := buffers.Get().(*[]byte)
	*buffer = append(*buffer, 1)
	*buffer = (*buffer)[:0]
	buffers.Put(buffer)
}

// Get and Put are never inlined, so the compiler can neither drop the store nor merge the calls.
func single(pool *sync.Pool, steps int) {
	for range steps {
		object := pool.Get().(*byte)
		*object = 1
		pool.Put(object)
	}
}

func pair(pool *sync.Pool, steps int) {
	for range steps {
		first, second := pool.Get().(*byte), pool.Get().(*byte)
		*first, *second = 1, 1
		pool.Put(first)
		pool.Put(second)
	}
}

func fill(pool *sync.Pool, held []*byte) {
	for i := range held {
		object := pool.Get().(*byte)
		*object = 1
		held[i] = object
	}
}

func empty(pool *sync.Pool, held []*byte) {
	for _, object := range held {
		pool.Put(object)
	}
}

func burst(pool *sync.Pool, steps int) {
	var held [burstSize]*byte
	for range steps {
		fill(pool, held[:])
		empty(pool, held[:])
	}
}

func starvation(threads int, budget time.Duration) {
	pool := new(sync.Pool)
	var got atomic.Int64
	race(threads, budget, 1, func(_, steps int) {
		sum := 0
		for range steps {
			for range starvedPuts {
				pool.Put(1)
			}
			for range burstSize {
				value, _ := pool.Get().(int)
				sum += value
			}
		}
		got.Add(int64(sum))
	})
	if got.Load() == 0 {
		log.Fatal("no integer came back")
	}
}

// One slot of the hand-off's channel. The lock is never contended; Rust's has one too.
type batch struct {
	full    atomic.Bool
	_       [128]byte
	lock    sync.Mutex
	_       [128]byte
	objects [batchSize]*byte
	_       [128]byte
}

func handOff(pool *sync.Pool, channelAlone bool, budget time.Duration) {
	channel := new([batches]batch)
	token := new(byte)
	race(2, budget, batches*batchSize, func(lane, steps int) {
		gets := lane == 0
		for step := range steps * batches {
			slot := &channel[step%batches]
			spinUntil(func() bool { return slot.full.Load() != gets })
			slot.lock.Lock()
			switch {
			case channelAlone && gets:
				for i := range slot.objects {
					slot.objects[i] = token
				}
			case channelAlone:
				if slices.Contains(slot.objects[:], nil) {
					log.Fatal("the channel lost a word")
				}
			case gets:
				fill(pool, slot.objects[:])
			default:
				empty(pool, slot.objects[:])
			}
			slot.lock.Unlock()
			slot.full.Store(gets)
		}
	})
	fmt.Println("constructions", constructions)
}

// A goroutine cannot choose its processor, so the idle ones have never used the pool. That only
// helps Go, which visits each of them either way.
func miss(threads, idle int, budget time.Duration) {
	runtime.GOMAXPROCS(threads + idle)
	runtime.GC()
	pool := new(sync.Pool)
	race(threads, budget, 1, func(_, steps int) {
		for range steps {
			if pool.Get() != nil {
				log.Fatal("the pool was not empty")
			}
		}
	})
}

func refill(objects int) {
	const rounds = 20
	pool := &sync.Pool{New: func() any { constructions++; return &new([64]byte)[0] }}
	held := make([]*byte, objects)
	round := func() {
		fill(pool, held)
		empty(pool, held)
		runtime.GC()
	}
	round()
	first := constructions
	for range rounds {
		round()
	}
	fmt.Println("first", first)
	fmt.Println("later", float64(constructions-first)/rounds)
}

func spinUntil(ready func() bool) {
	for spins := 1; !ready(); spins++ {
		if spins%(1<<16) == 0 {
			runtime.Gosched()
		}
	}
}

// Runs doubling heats to warm up, then one that should last the budget, and prints its result.
func race(lanes int, budget time.Duration, operationsPerStep int, work func(lane, steps int)) {
	var arrivals atomic.Int64
	meet := func() {
		everyone := ((arrivals.Add(1)-1)/int64(lanes) + 1) * int64(lanes)
		spinUntil(func() bool { return arrivals.Load() >= everyone })
	}
	times := make([]time.Duration, lanes)
	heat := func(lane, steps int) time.Duration {
		meet()
		start := time.Now()
		work(lane, steps)
		times[lane] = time.Since(start)
		meet()
		return slices.Max(times)
	}

	timedSteps := make([]int, lanes)
	var running sync.WaitGroup
	running.Add(lanes)
	for lane := range lanes {
		go func() {
			defer running.Done()
			steps := 1
			heat(lane, steps)
			var took time.Duration
			for took < budget/8 {
				steps *= 2
				took = heat(lane, steps)
			}
			timedSteps[lane] = int(math.Ceil(float64(steps) * float64(budget) / float64(took)))
			heat(lane, timedSteps[lane])
		}()
	}
	running.Wait()

	operations := float64(timedSteps[0] * operationsPerStep)
	fmt.Println("ns", float64(slices.Max(times))/operations)
	fmt.Println("fastest", float64(slices.Min(times))/operations)
	fmt.Println("operations", operations)
}
