#![cfg(not(shuttle))]

mod model;
mod support;

#[test]
fn random_calls_agree_with_a_plain_map_under_every_policy() {
    for seed in 0..600 {
        let mut input = vec![0; 3000];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        let outcome = std::panic::catch_unwind(|| model::run(&input).unwrap());
        assert!(outcome.is_ok(), "with seed {seed}");
    }
}
