//! Reads the sources to check that the files of `vm` depend on each other in one direction only.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The words of a file's code, or only of its imports.
fn words(file: &str, only_imports: bool) -> BTreeSet<String> {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(file));
    let text = text.expect("a source file");
    let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    code.join(" ")
        .split(';')
        .filter(|item| {
            !only_imports || item.contains("use super::") || item.contains("use crate::vm")
        })
        .flat_map(|item| item.split(|it: char| !it.is_alphanumeric() && it != '_'))
        .map(String::from)
        .collect()
}

/// The files of `vm` by module name, without the root, which only gathers them.
fn vm_files() -> BTreeMap<String, String> {
    let mut files = BTreeMap::from([("template".into(), "vm/template/mod.rs".into())]);
    for folder in ["vm", "vm/template"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder);
        for entry in fs::read_dir(path).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if let Some(module) = name.strip_suffix(".rs").filter(|&it| it != "mod") {
                files.insert(module.into(), format!("{folder}/{name}"));
            }
        }
    }
    files
}

#[test]
fn the_imports_of_vm_have_no_cycle() {
    let mut left: BTreeMap<_, _> =
        vm_files().into_iter().map(|(module, file)| (module, words(&file, true))).collect();
    // A parent depends on its children, whether or not it imports from them.
    left.get_mut("template").unwrap().extend(["decode".into(), "outline".into()]);
    while let Some(leaf) =
        left.keys().find(|&it| left[it].iter().all(|used| !left.contains_key(used))).cloned()
    {
        left.remove(&leaf);
    }
    assert!(left.is_empty(), "these are in a cycle, or depend on one: {:?}", left.keys());
}

#[test]
fn lower_layers_name_no_higher_one() {
    for file in vm_files().values() {
        for name in ["Instance", "instance", "registry"] {
            assert!(!words(file, false).contains(name), "{file} uses {name}");
        }
    }
    assert!(!words("instance.rs", false).contains("registry"));
    assert!(!words("live.rs", false).contains("crate"));
}
