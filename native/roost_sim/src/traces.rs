//! A directory of traces, `NAME.txt.gz`, with the results of other caches in `baselines.csv`.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use flate2::read::MultiGzDecoder;

use crate::Request;

/// One trace at one size, and the percent of requests that others hit there.
pub struct Baseline {
    pub trace: String,
    pub group: String,
    pub entries: u64,
    pub lru: f64,
    pub caffeine: f64,
    pub best_peer: f64,
    pub optimal: f64,
}

pub fn baselines(directory: &Path) -> Result<Vec<Baseline>, String> {
    let path = directory.join("baselines.csv");
    let text = std::fs::read_to_string(&path).map_err(|error| error.to_string());
    text.and_then(|text| parse_baselines(&text)).map_err(|why| format!("{}: {why}", path.display()))
}

fn parse_baselines(text: &str) -> Result<Vec<Baseline>, String> {
    let mut lines = text.lines().filter(|line| !line.is_empty());
    let header = lines.next().ok_or("it is empty")?;
    let parse = |line: &str| {
        let row: HashMap<_, _> = header.split(',').zip(line.split(',')).collect();
        let text = |name| row.get(name).ok_or(format!("no {name} in {line:?}"));
        let number = |name| text(name)?.parse().map_err(|_| format!("bad {name} in {line:?}"));
        Ok(Baseline {
            trace: text("trace")?.to_string(),
            group: text("group")?.to_string(),
            entries: number("entries").map(|entries: f64| entries as u64)?,
            lru: number("lru")?,
            caffeine: number("caffeine")?,
            best_peer: number("best_peer")?,
            optimal: number("optimal")?,
        })
    };
    lines.map(parse).collect()
}

/// A request on each line: an integer key, and perhaps a size.
pub fn trace(directory: &Path, name: &str) -> Result<Vec<Request>, String> {
    let (path, mut text) = (directory.join(format!("{name}.txt.gz")), String::new());
    let read =
        File::open(&path).and_then(|file| MultiGzDecoder::new(file).read_to_string(&mut text));
    let requests = read.map_err(|error| error.to_string()).and_then(|_| parse_trace(&text));
    requests.map_err(|why| format!("{}: {why}", path.display()))
}

fn parse_trace(text: &str) -> Result<Vec<Request>, String> {
    let parse = |line: &str| {
        let mut numbers = line.split_ascii_whitespace().map(|word| word.parse().ok());
        let key = numbers.next()??;
        Some(Request { size: numbers.next().unwrap_or(Some(1))?, ..Request::plain(key) })
    };
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    let requests = lines.map(|(number, line)| {
        parse(line)
            .ok_or_else(|| format!("line {number} is not an integer key and a size: {line:?}"))
    });
    let requests: Vec<_> = requests.collect::<Result<_, _>>()?;
    if requests.is_empty() { Err("it has no requests".into()) } else { Ok(requests) }
}

/// Applies `measure` to each baseline and its trace, reading each trace once.
pub fn for_each_row<T>(
    directory: &Path,
    rows: &[Baseline],
    mut measure: impl FnMut(&Baseline, &[Request]) -> T,
) -> Result<Vec<T>, String> {
    let mut results = Vec::new();
    for sizes in rows.chunk_by(|one, next| one.trace == next.trace) {
        let requests = trace(directory, &sizes[0].trace)?;
        results.extend(sizes.iter().map(|row| measure(row, &requests)));
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_may_have_sizes_and_blank_lines() {
        let sized = Request { size: 90, ..Request::plain(8) };
        assert_eq!(parse_trace("7\r\n\n8 90\n"), Ok(vec![Request::plain(7), sized]));
    }

    #[test]
    fn bad_input_is_named() {
        assert!(parse_trace("1\nx\n").unwrap_err().starts_with("line 2 "));
        assert_eq!(parse_trace("\n"), Err("it has no requests".into()));
        assert_eq!(parse_baselines("trace\nweb").err(), Some("no group in \"web\"".into()));
    }
}
