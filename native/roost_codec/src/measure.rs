//! Sizes a term without packing it, quickly even where shared parts unfold to terabytes.

use std::collections::HashMap;

use crate::format::FIXED_WIDTH_PREFIX;
use crate::pack::{BYTES_PER_NODE, Sink, pack_layer};
use crate::{Inspect, Limits, Overrun, Packed, View};

/// A container's size is remembered if walking it again would take this many steps.
const WORTH_REMEMBERING: usize = 256;

/// The longest binary that is cheap to hash or compare as a map's key.
const SHORT_KEY: usize = 256;

/// What the fixed-width prefix can add to the count.
const PREFIX_SLACK: usize = 4 * FIXED_WIDTH_PREFIX;

pub struct Measured {
    /// Enough room for [`crate::pack`], with a few bytes to spare at most.
    pub bytes: usize,
    /// Work that rebuilding takes beyond [`Packed::nodes`], to hash and compare map keys.
    pub extra_nodes: usize,
    /// How many times packing will call [`Inspect::keep`].
    pub kept: usize,
}

struct Count(usize);

impl Sink for Count {
    const KEEPS: bool = false;

    fn len(&self) -> usize {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }
}

/// A container whose children are being walked.
struct Open {
    identity: u64,
    stack_len: usize,
    bytes_before: usize,
    kept_before: usize,
    steps_before: usize,
}

/// Fails only if packing `term` would take more than `most_bytes`.
pub fn measure<'a, V: Inspect<'a>>(
    vm: &mut V,
    term: V::Term,
    most_bytes: usize,
) -> Result<Measured, Overrun> {
    // Counting starts past the prefix, so that a part has one size wherever it stands.
    let mut count = Count(FIXED_WIDTH_PREFIX);
    let limits = Limits { bytes: most_bytes + FIXED_WIDTH_PREFIX, nodes: usize::MAX };
    let (mut stack, mut open, mut known) = (vec![term], Vec::<Open>::new(), HashMap::new());
    let (mut steps, mut kept, mut has_costly_keys) = (0, 0, false);
    while let Some(term) = stack.pop() {
        steps += 1;
        let (view, stack_len) = (vm.view(term), stack.len());
        let key_count = if let View::Map(size) = view { size } else { 0 };
        let is_container = matches!(view, View::Tuple(_) | View::List | View::Map(_));
        let identity = vm.identity(term);
        if let Some((bytes, kept_within)) = is_container.then(|| known.get(&identity)).flatten() {
            count.0 += bytes;
            kept += kept_within;
        } else {
            if is_container {
                let (bytes_before, kept_before, steps_before) = (count.0, kept, steps);
                open.push(Open { identity, stack_len, bytes_before, kept_before, steps_before });
            }
            kept += usize::from(matches!(view, View::Opaque));
            pack_layer(vm, term, view, limits, &mut Packed::default(), &mut count, &mut stack)?;
            let keys = stack
                .get(stack_len..stack_len + 2 * key_count)
                .map_or(&[][..], |it| &it[..key_count]);
            has_costly_keys = has_costly_keys || keys.iter().any(|&key| is_costly(vm.view(key)));
        }
        if count.0 > limits.bytes {
            return Err(Overrun);
        }
        while let Some(done) = open.pop_if(|container| container.stack_len == stack.len()) {
            if steps - done.steps_before >= WORTH_REMEMBERING {
                known.insert(done.identity, (count.0 - done.bytes_before, kept - done.kept_before));
                steps = done.steps_before;
            }
        }
    }
    let bytes = count.0 - FIXED_WIDTH_PREFIX + PREFIX_SLACK;
    let extra_nodes = if has_costly_keys { bytes / BYTES_PER_NODE } else { 0 };
    Ok(Measured { bytes, extra_nodes, kept })
}

fn is_costly<T>(key: View<T>) -> bool {
    match key {
        View::Integer(_) | View::Float(_) | View::Constant(_) => false,
        View::Binary(bytes) => bytes.len() > SHORT_KEY,
        _ => true,
    }
}
