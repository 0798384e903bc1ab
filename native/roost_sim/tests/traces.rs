//! Guards on the small traces, in `$ROOST_TRACES` or in `../shared/traces` beside the repository.

use std::io::Write;
use std::path::{Path, PathBuf};

use roost_core::{Bounds, Cache, Config, Favor};
use roost_sim::mean;
use roost_sim::replay::{config, forecast_and_truth, hit_percent, replay};
use roost_sim::traces::{Baseline, baselines, for_each_row, trace};

const LARGE: [&str; 3] = ["orm-busy", "scarab-recs", "w106"];

/// The directory of traces. A test that gets none passes, and this says that it was skipped.
fn traces_for(test: &str) -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    let directory = std::env::var_os("ROOST_TRACES").map_or_else(beside, PathBuf::from);
    if !directory.exists() {
        // The test harness captures `eprintln!`, but not a direct write.
        let notice = format!("\nskipped the trace test of {test}: no {}\n", directory.display());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    directory.exists().then_some(directory)
}

fn small_rows(directory: &Path, group: &str) -> Vec<Baseline> {
    let mut rows = baselines(directory).unwrap();
    rows.retain(|row| row.group == group && !LARGE.contains(&row.trace.as_str()));
    rows
}

#[test]
fn the_means_hold_and_no_row_falls_far_behind() {
    let Some(directory) = traces_for("hit ratios") else { return };
    for (group, least_lead) in [("service", 0.6), ("classic", 0.0)] {
        let leads = for_each_row(&directory, &small_rows(&directory, group), |row, requests| {
            let lead =
                hit_percent(&config(Bounds::entries(row.entries)), requests, 3, 1) - row.best_peer;
            assert!(
                lead > -1.5,
                "{} at {} is {lead:.2} from its best peer",
                row.trace,
                row.entries
            );
            lead
        });
        let lead = mean(leads.unwrap());
        assert!(lead > least_lead, "the {group} mean is {lead:.2} from that of the best peers");
    }
}

#[test]
fn the_forecast_is_within_three_points() {
    let Some(directory) = traces_for("the forecast") else { return };
    let checked = for_each_row(&directory, &small_rows(&directory, "service"), |row, requests| {
        for (multiple, told, real) in forecast_and_truth(row.entries, requests).unwrap() {
            assert!((told - real).abs() < 3.0, "{} x{multiple}: {told} for {real}", row.trace);
        }
    });
    assert!(!checked.unwrap().is_empty());
}

#[test]
fn under_a_byte_bound_each_favor_beats_the_best_peer_in_its_measure() {
    let Some(directory) = traces_for("byte bounds") else { return };
    let requests = trace(&directory, "adaptsize").unwrap();
    // Requests hit by GDSF, and bytes hit by the better of Caffeine and S3-FIFO.
    for (mebibytes, hits, bytes) in [(1, 28.27, 24.66), (8, 37.75, 34.27), (32, 42.52, 37.82)] {
        let config = config(Bounds::bytes(mebibytes << 20));
        let run = |favor| replay(&Cache::new(Config { favor, ..config.clone() }), &requests);
        assert!(run(Favor::Hits).hit_percent() > hits, "requests at {mebibytes} MiB");
        assert!(run(Favor::Bytes).byte_percent() > bytes, "bytes at {mebibytes} MiB");
    }
}
