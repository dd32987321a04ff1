//! Interleaved sampling and its summaries.

/// Samples every contender once per round, and returns each one's samples in the order given.
///
/// A slow spell of the machine then falls on all of them alike. Each round starts one contender
/// later than the last, so that none always goes first.
pub fn interleave<C, S>(
    rounds: usize,
    contenders: &[C],
    mut sample: impl FnMut(&C) -> S,
) -> Vec<Vec<S>> {
    let mut samples: Vec<Vec<S>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            samples[index].push(sample(&contenders[index]));
        }
    }
    samples
}

/// The middle sample, or the lower of the middle two. Panics if there are none.
pub fn median(samples: &[f64]) -> f64 {
    percentile(samples, 50)
}

/// The smallest sample that `percent` of them do not exceed. Panics if there are none.
pub fn percentile(samples: &[f64], percent: usize) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100).saturating_sub(1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_rotate_and_samples_stay_with_their_contender() {
        let mut order = String::new();
        let samples = interleave(2, &['a', 'b', 'c'], |&name| {
            order.push(name);
            order.len()
        });
        assert_eq!(order, "abcbca");
        assert_eq!(samples, [[1, 6], [2, 4], [3, 5]]);
    }

    #[test]
    fn percentiles_take_the_nearest_rank() {
        let samples: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(percentile(&samples, 99), 198.0);
        assert_eq!(percentile(&samples, 0), 1.0);
        assert_eq!(median(&[9.0, 1.0, 4.0]), 4.0);
    }
}
