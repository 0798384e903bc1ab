//! Guards on the small traces, in `$ROOST_TRACES` or in `../shared/traces` beside the repository.

use std::path::{Path, PathBuf};

use roost_core::{Bounds, Cache, Config, Favor};
use roost_sim::mean;
use roost_sim::replay::{config, forecast_and_truth, hit_percent, replay};
use roost_sim::traces::{Baseline, baselines, for_each_row, trace};

const LARGE: [&str; 3] = ["orm-busy", "scarab-recs", "w106"];

fn traces() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(env!("ROOST_TRACES_DIR"))
}

fn small_rows(directory: &Path, group: &str) -> Vec<Baseline> {
    let mut rows = baselines(directory).unwrap();
    rows.retain(|row| row.group == group && !LARGE.contains(&row.trace.as_str()));
    rows
}

#[test]
#[cfg_attr(no_traces, ignore = "no traces in $ROOST_TRACES or ../shared/traces")]
fn the_means_hold_and_no_row_falls_far_behind() {
    let directory = traces();
    // Safety for what was just stored costs the first pass of a loop.
    for (group, least_lead, least_in_row) in [("service", 0.6, -1.5), ("classic", -1.3, -7.0)] {
        let leads = for_each_row(&directory, &small_rows(&directory, group), |row, requests| {
            let percent = hit_percent(&config(Bounds::entries(row.entries)), requests, 3, 1);
            let lead = percent - row.best_peer;
            let is_near = lead > least_in_row && percent > row.lru - 1.0;
            assert!(is_near, "{} at {} hits {percent:.2}", row.trace, row.entries);
            lead
        });
        let lead = mean(leads.unwrap());
        assert!(lead > least_lead, "the {group} mean is {lead:.2} from that of the best peers");
    }
}

#[test]
#[cfg_attr(no_traces, ignore = "no traces in $ROOST_TRACES or ../shared/traces")]
fn the_forecast_is_within_three_points() {
    let directory = traces();
    let checked = for_each_row(&directory, &small_rows(&directory, "service"), |row, requests| {
        for (multiple, told, real) in forecast_and_truth(row.entries, requests).unwrap() {
            assert!((told - real).abs() < 3.0, "{} x{multiple}: {told} for {real}", row.trace);
        }
    });
    assert!(!checked.unwrap().is_empty());
}

#[test]
#[cfg_attr(no_traces, ignore = "no traces in $ROOST_TRACES or ../shared/traces")]
fn under_a_byte_bound_each_favor_beats_the_best_peer_in_its_measure() {
    let directory = traces();
    let requests = trace(&directory, "adaptsize").unwrap();
    // Requests hit by GDSF, and bytes hit by the better of Caffeine and S3-FIFO.
    for (mebibytes, hits, bytes) in [(1, 28.27, 24.66), (8, 37.75, 34.27), (32, 42.52, 37.82)] {
        let config = config(Bounds::bytes(mebibytes << 20));
        let run = |favor| replay(&Cache::new(Config { favor, ..config.clone() }), &requests);
        assert!(run(Favor::Hits).hit_percent() > hits, "requests at {mebibytes} MiB");
        assert!(run(Favor::Bytes).byte_percent() > bytes, "bytes at {mebibytes} MiB");
    }
}
