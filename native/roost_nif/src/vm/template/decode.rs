//! Reads the `template()` of `roost_template.erl`.

use roost_codec::{Limits, Node, Part};
use rustler::{Atom, Term};

use super::outline::map_keys;
use crate::atoms;
use crate::vm::terms::{Inspector, Role};
use crate::vm::word::to_word;

/// The learner stays well within these.
const MOST_DEPTH: usize = 64;
const MOST_CHOICES: usize = 127;
const CONSTANT_LIMITS: Limits = Limits { bytes: 4096, nodes: 4096 };

/// The node refers to parts of `template`, which has to outlive it.
pub(super) fn node(template: Term, depth: usize) -> Option<Node> {
    if atoms::any() == template {
        return Some(Node::Any);
    }
    let (kind, content) = template.decode::<(Atom, Term)>().ok().filter(|_| depth < MOST_DEPTH)?;
    let child = |term| node(term, depth + 1);
    let part = |term| child(term).map(Part::new);
    if kind == atoms::constant() {
        constant(content)
    } else if kind == atoms::map() {
        let keys = map_keys(content)?;
        let values = keys.iter().map(|&key| child(content.map_get(key).ok()?));
        let values = values.collect::<Option<_>>()?;
        Some(Node::Map { keys: keys.into_iter().map(constant).collect::<Option<_>>()?, values })
    } else if kind == atoms::tuple() {
        Some(Node::Tuple(content.into_list_iterator().ok()?.map(child).collect::<Option<_>>()?))
    } else if kind == atoms::list() {
        Some(Node::List(Box::new(part(content)?)))
    } else if kind == atoms::choice() {
        let parts: Box<[Part]> =
            content.into_list_iterator().ok()?.map(part).collect::<Option<_>>()?;
        (parts.len() <= MOST_CHOICES).then_some(Node::Choice(parts))
    } else {
        None
    }
}

fn constant(term: Term) -> Option<Node> {
    let handle = to_word(term.as_c_arg());
    if term.is_atom() || term.is_empty_list() || term.decode::<u8>().is_ok() {
        return Some(Node::Immediate(handle));
    }
    let mut vm = Inspector::new(term.get_env(), Role::Value, false);
    let (out, stack) = (&mut Vec::new(), &mut Vec::new());
    let packed = roost_codec::pack(&mut vm, term.as_c_arg(), CONSTANT_LIMITS, out, stack).ok()?;
    (vm.kept.is_none() && !vm.needs_measuring).then_some(Node::Literal(handle, packed))
}
