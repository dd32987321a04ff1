//! The loads. Each is plain data, so that every pool meets the same requests.

use fastrand::Rng;

/// Bytes in a KiB.
pub const KIB: usize = 1 << 10;
/// Bytes in a MiB.
pub const MIB: usize = 1 << 20;
/// The limit that the loads are sized for.
pub const LIMIT: usize = 32 * MIB;

/// What a buffer that is too small grows through.
#[derive(Clone, Copy, Debug)]
pub enum Growth {
    /// The lease's own methods.
    Lease,
    /// `&mut Vec`, as in `read_to_end`.
    Vec,
}

/// The life of one buffer.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The capacity that is asked for.
    pub asked: usize,
    /// The bytes that it must hold in the end.
    pub needed: usize,
    /// How it gets there.
    pub growth: Growth,
    /// For how many turns after its own it is held.
    pub lasts: usize,
    /// Whether it is detached once it has grown.
    pub detaches: bool,
}

impl Request {
    /// A buffer that never grows, and goes back in its own turn.
    pub fn of(size: usize) -> Self {
        Self {
            asked: size,
            needed: size,
            growth: Growth::Lease,
            lasts: 0,
            detaches: false,
        }
    }

    fn needing(mut self, needed: usize, growth: Growth) -> Self {
        (self.needed, self.growth) = (needed, growth);
        self
    }

    fn lasting(self, lasts: usize) -> Self {
        Self { lasts, ..self }
    }

    fn detached_if(self, detaches: bool) -> Self {
        Self { detaches, ..self }
    }
}

/// Requests that are served at once.
#[derive(Debug)]
pub struct Turn {
    /// In the order in which they are leased and given back.
    pub requests: Vec<Request>,
    /// Whether a collect ends the turn.
    pub collects: bool,
}

/// What a program asks of a pool.
#[derive(Debug)]
pub struct Load {
    /// Its row in the manual.
    pub name: &'static str,
    /// In order.
    pub turns: Vec<Turn>,
    /// The number of turns whose allocations do not count.
    pub warm_up: usize,
    /// Whether the buffers are written to. That is slow, and a count of bytes does not need it.
    pub fills: bool,
}

impl Load {
    /// `requests` is given the number of each turn. A quarter of the turns are the warm-up.
    pub fn new(
        name: &'static str,
        turns: usize,
        requests: impl FnMut(usize) -> Vec<Request>,
    ) -> Self {
        let turn = |requests| Turn {
            requests,
            collects: false,
        };
        Self {
            name,
            turns: (0..turns).map(requests).map(turn).collect(),
            warm_up: turns / 4,
            fills: false,
        }
    }

    fn collecting_every(mut self, turns: usize) -> Self {
        for turn in self.turns.iter_mut().step_by(turns) {
            turn.collects = true;
        }
        self
    }
}

/// Every load. The seed decides the random sizes.
pub fn all(seed: u64) -> Vec<Load> {
    let random = &mut Rng::with_seed(seed);
    let groups = [steady, changing, too_large, growing, detaching];
    groups.iter().flat_map(|group| group(random)).collect()
}

fn same(count: usize, size: usize) -> Vec<Request> {
    vec![Request::of(size); count]
}

/// Each doubling between the two sizes gets an equal share of the requests.
fn mixed(random: &mut Rng, count: usize, least: usize, most: usize) -> Vec<Request> {
    let doublings = (most as f64 / least as f64).log2();
    let size = |_| least as f64 * (random.f64() * doublings).exp2();
    let sizes = (0..count).map(size);
    sizes.map(|size| Request::of(size as usize)).collect()
}

fn steady(random: &mut Rng) -> Vec<Load> {
    vec![
        Load::new("700 at once, of 33 KiB", 24, |_| same(700, 33 * KIB)),
        Load::new("One at a time, of 1 to 7 MiB", 300, |_| {
            same(1, random.usize(MIB..7 * MIB))
        }),
        Load::new("24 at once, of 2 KiB to 1.5 MiB", 300, |_| {
            mixed(random, 24, 2 * KIB, 1536 * KIB)
        }),
        Load::new("3 at once, of 8 KiB to 3 MiB, with collects", 400, |_| {
            mixed(random, 3, 8 * KIB, 3 * MIB)
        })
        .collecting_every(8),
    ]
}

fn changing(random: &mut Rng) -> Vec<Load> {
    let phases = [90, 1400, 350, 2800, 180, 5000, 700, 1400].map(|size| size * KIB);
    let burst = mixed(random, 150, 32 * KIB, MIB);
    let after_burst = |name, count, size| {
        Load::new(name, 80, |turn| match turn {
            0 => burst.clone(),
            _ => same(count, size),
        })
    };
    vec![
        Load::new("14 MiB at once, in sizes that shift", 480, |turn| {
            let size = phases[turn / 60];
            mixed(random, 14 * MIB / size, size - size / 8, size)
        }),
        Load::new("3 at once, rising to 9 MiB", 360, |turn| {
            same(3, (turn + 1) * 25 * KIB)
        }),
        after_burst("A mixed burst, then one of 6 MiB", 1, 6 * MIB),
        after_burst("A mixed burst, then 150 of 96 KiB", 150, 96 * KIB),
    ]
}

fn too_large(random: &mut Rng) -> Vec<Load> {
    vec![
        Load::new("Over the limit: two sizes in turn", 60, |turn| {
            let size = [192 * KIB, 3 * MIB][turn % 2];
            same(21 * MIB / size, size)
        }),
        Load::new("Over the limit: 40 of up to 6 MiB", 200, |_| {
            mixed(random, 40, 4 * KIB, 6 * MIB)
        }),
    ]
}

fn growing(random: &mut Rng) -> Vec<Load> {
    let small = Request::of(2 * KIB);
    let alike = |name, count, needed, growth| {
        Load::new(name, 32, |_| vec![small.needing(needed, growth); count])
    };
    // One request in `n` needs over `n` KiB. About 50 are out at a time.
    let heavy_tail = |name, growth| {
        let mut random = random.clone();
        let mut request = move |_| {
            let needed = (KIB as f64 / random.f64()).min(1.5 * MIB as f64) as usize;
            small.needing(needed, growth).lasting(random.usize(..4))
        };
        Load::new(name, 300, |_| (0..20).map(&mut request).collect())
    };
    // Each turn has one upload, and two connections that stay open and say little.
    let uploads = |name, growth| {
        let (upload, quiet) = (small.needing(700 * KIB, growth), small.lasting(150));
        Load::new(name, 400, |_| vec![quiet, quiet, upload])
    };
    vec![
        alike("Lease: one grows to 3.5 MiB", 1, 3584 * KIB, Growth::Lease),
        alike("Lease: 25 grow to 400 KiB", 25, 400 * KIB, Growth::Lease),
        heavy_tail("Lease: a heavy tail", Growth::Lease),
        uploads("Lease: uploads among 300 small", Growth::Lease),
        alike("`Vec`: one grows to 3.5 MiB", 1, 3584 * KIB, Growth::Vec),
        alike("`Vec`: 25 grow to 400 KiB", 25, 400 * KIB, Growth::Vec),
        heavy_tail("`Vec`: a heavy tail", Growth::Vec),
        uploads("`Vec`: uploads among 300 small", Growth::Vec),
    ]
}

fn detaching(_: &mut Rng) -> Vec<Load> {
    let small = Request::of(2 * KIB);
    let body = small.needing(200 * KIB, Growth::Vec);
    let kept = small.detached_if(true).lasting(400);
    vec![
        Load::new("`Vec`: 4 grow to 200 KiB, 2% detached", 400, |turn| {
            vec![body, body, body, body.detached_if(turn % 12 == 0)]
        }),
        Load::new("`Vec`: one grows, 3 small are detached", 400, |_| {
            vec![kept, kept, kept, body]
        }),
    ]
}
