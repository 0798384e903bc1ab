//! Prints the figures of `docs/eviction.md`.

use std::ops::Range;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Mutex;

use roost_core::{Bounds, Cache, Config, Favor, PolicyKind};
use roost_sim::replay::{config, forecast_and_truth, hit_percent, replay};
use roost_sim::search::{FAMILIES, Family, scenario};
use roost_sim::traces::{Baseline, baselines, for_each_row, trace};
use roost_sim::{mean, search, workloads};

const USAGE: &str = "\
usage: roost_sim COMMAND [OPTIONS]

  table DIR       hit ratio on each row of DIR/baselines.csv, beside other caches
  forecast DIR    the forecast on each service row, beside replays at those sizes
  bytes DIR       requests and bytes hit on DIR/adaptsize.txt.gz under a byte bound
  generated       hit ratio on generated workloads, beside the exact policies
  load-time       time spent loading when a tenth of the keys are 100 times as slow
  search          the random scenarios on which adaptive does worst against lru

  --cores N       shard as a machine of N cores would (2)
  --threads N     replay from N threads at once (1)
  --seeds N       take the mean over N hash seeds (1)
  --entries N     the cache's size for generated workloads (1000)
  --tries N       how many scenarios of each family to search (1000)
  --mutations N   how often to mutate each of the worst (20)
  --first N       the seed of the first (1)";

const WORST_SHOWN: usize = 8;
const WORST_MUTATED: usize = 3;

struct Options {
    cores: usize,
    threads: usize,
    seeds: u64,
    entries: u32,
    mutations: u32,
    scenarios: Range<u64>,
}

impl Options {
    fn config(&self, bounds: Bounds) -> Config {
        Config { lanes: self.cores, ..config(bounds) }
    }
}

fn table(directory: &Path, options: &Options) -> Result<(), String> {
    let print = |trace: &str, entries: &str, figures: [f64; 5]| {
        println!("{trace:<12} {entries:>7}{}", figures.map(|x| format!(" {x:>9.2}")).concat());
    };
    println!("trace        entries     roost       lru  caffeine best_peer   optimal");
    let rows = baselines(directory)?;
    let results = for_each_row(directory, &rows, |row, requests| {
        let config = options.config(Bounds::entries(row.entries));
        let roost = hit_percent(&config, requests, options.seeds, options.threads);
        let figures = [roost, row.lru, row.caffeine, row.best_peer, row.optimal];
        print(&row.trace, &row.entries.to_string(), figures);
        figures
    })?;
    let results: Vec<(&Baseline, _)> = rows.iter().zip(results).collect();
    for group in results.chunk_by(|one, next| one.0.group == next.0.group) {
        let means = std::array::from_fn(|column| mean(group.iter().map(|row| row.1[column])));
        print(&group[0].0.group, "mean", means);
    }
    let worst = results.iter().map(|(row, figures)| row.best_peer - figures[0]).fold(0.0, f64::max);
    println!("furthest under a row's best peer: {worst:.2}");
    Ok(())
}

fn forecast(directory: &Path) -> Result<(), String> {
    let mut rows = baselines(directory)?;
    rows.retain(|row| row.group == "service");
    println!("trace        entries  forecast/replay at 0.5, 1, 2 and 4 times the size");
    let errors = for_each_row(directory, &rows, |row, requests| {
        print!("{:<12} {:>7}", row.trace, row.entries);
        let Some(sizes) = forecast_and_truth(row.entries, requests) else {
            println!("  not enough data");
            return 0.0;
        };
        println!("{}", sizes.map(|(_, told, real)| format!("  {told:>6.2}/{real:<6.2}")).concat());
        sizes.iter().map(|(_, told, real)| (told - real).abs()).fold(0.0, f64::max)
    })?;
    println!("largest error: {:.2}", errors.into_iter().fold(0.0, f64::max));
    Ok(())
}

fn bytes(directory: &Path, options: &Options) -> Result<(), String> {
    let requests = trace(directory, "adaptsize")?;
    println!("percent of requests/bytes hit at 1, 8 and 32 MiB");
    for (name, policy, favor) in [
        ("lru", PolicyKind::Lru, Favor::Hits),
        ("hits", PolicyKind::Adaptive, Favor::Hits),
        ("bytes", PolicyKind::Adaptive, Favor::Bytes),
    ] {
        let cells = [1, 8, 32].map(|mebibytes| {
            let config = Config { policy, favor, ..options.config(Bounds::bytes(mebibytes << 20)) };
            let run = |seed| replay(&Cache::new(Config { seed, ..config.clone() }), &requests);
            let runs: Vec<_> = (1..=options.seeds).map(Some).map(run).collect();
            let hits = mean(runs.iter().map(|run| run.hit_percent()));
            format!("  {hits:.2}/{:.2}", mean(runs.iter().map(|run| run.byte_percent())))
        });
        println!("{name:<6}{}", cells.concat());
    }
    Ok(())
}

fn generated(options: &Options) {
    println!("workload adaptive      lru      lfu");
    for name in workloads::NAMES {
        let requests = workloads::generate(name, options.entries);
        let cells = [PolicyKind::Adaptive, PolicyKind::Lru, PolicyKind::Lfu].map(|policy| {
            let config =
                Config { policy, ..options.config(Bounds::entries(options.entries.into())) };
            format!(" {:>8.2}", hit_percent(&config, &requests, options.seeds, options.threads))
        });
        println!("{name:<8}{}", cells.concat());
    }
}

fn load_time(options: &Options) {
    let requests = workloads::slow_tenth(options.entries);
    println!("favor     percent hit  seconds loading");
    for (name, favor) in [("hits", Favor::Hits), ("load_time", Favor::LoadTime)] {
        let config = Config { favor, ..options.config(Bounds::entries(options.entries.into())) };
        let tally = replay(&Cache::new(config), &requests);
        let seconds = tally.missed.load_micros as f64 / 1e6;
        println!("{name:<9} {:>11.2} {seconds:>16.1}", tally.hit_percent());
    }
}

fn search(family: Family, options: &Options) {
    println!("{family:?}");
    let seeds = Mutex::new(options.scenarios.clone());
    let next = || seeds.lock().expect("no panic").next().map(|seed| scenario(family, seed));
    let work = || Vec::from_iter(std::iter::from_fn(next).map(|it| (search::shortfalls(&it), it)));
    let mut found: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..options.threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("no panic")).collect()
    });
    for (column, title, limit) in
        [(0, "percent lost where lru loses none", 2.0), (1, "points under lru", 1.5)]
    {
        let figure = |(shortfalls, _): &((f64, f64), _)| [shortfalls.0, shortfalls.1][column];
        found.sort_by(|one, other| figure(other).total_cmp(&figure(one)));
        let over = found.iter().filter(|it| figure(it) > limit).count();
        println!(
            "{title}: mean {:.2}, {over} of {} over {limit}",
            mean(found.iter().map(figure)),
            found.len()
        );
        found.iter().take(WORST_SHOWN).for_each(|it| println!("{:>7.2} {:?}", figure(it), it.1));
    }
    println!("points under lru after {} mutations", options.mutations);
    for (_, start) in found.iter().take(WORST_MUTATED) {
        let (under, worst) = search::worsened(start, options.mutations);
        println!("{under:>7.2} {worst:?}");
    }
}

fn run(mut arguments: pico_args::Arguments) -> Result<(), String> {
    let mut count = |name: &'static str, default: u32, most: u32| {
        let given = arguments.opt_value_from_str(name).map(|given| given.unwrap_or(default));
        let valid = given.ok().filter(|count| (1..=most).contains(count));
        valid.ok_or(format!("{name} takes a number from 1 to {most}"))
    };
    let (first, tries) = (count("--first", 1, 1 << 30)?, count("--tries", 1000, 1 << 30)?);
    let options = Options {
        scenarios: first.into()..(first + tries).into(),
        mutations: count("--mutations", 20, 1 << 20)?,
        cores: count("--cores", 2, 1024)? as usize,
        threads: count("--threads", 1, 1024)? as usize,
        seeds: count("--seeds", 1, 1000)?.into(),
        entries: count("--entries", 1000, 1_000_000)?.max(10),
    };
    let words = arguments.finish();
    match (words.first().and_then(|word| word.to_str()), words.get(1..).unwrap_or_default()) {
        (Some("table"), [directory]) => table(Path::new(directory), &options)?,
        (Some("forecast"), [directory]) => forecast(Path::new(directory))?,
        (Some("bytes"), [directory]) => bytes(Path::new(directory), &options)?,
        (Some("generated"), []) => generated(&options),
        (Some("load-time"), []) => load_time(&options),
        (Some("search"), []) => FAMILIES.into_iter().for_each(|family| search(family, &options)),
        _ => return Err(USAGE.into()),
    }
    Ok(())
}

fn main() -> ExitCode {
    let result = run(pico_args::Arguments::from_env()).inspect_err(|why| eprintln!("{why}"));
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
