//! Finds the traces for `tests/traces.rs`. Only at compile time can a test be marked as ignored.

use std::env;
use std::path::PathBuf;

fn main() {
    let traces = env::var_os("ROOST_TRACES").unwrap_or_else(|| "../../../shared/traces".into());
    let directory = PathBuf::from(traces);
    let baselines = directory.join("baselines.csv");
    println!("cargo::rerun-if-env-changed=ROOST_TRACES");
    println!("cargo::rerun-if-changed={}", baselines.display());
    println!("cargo::rustc-env=ROOST_TRACES_DIR={}", directory.display());
    println!("cargo::rustc-check-cfg=cfg(no_traces)");
    if !baselines.exists() {
        println!("cargo::rustc-cfg=no_traces");
    }
}
