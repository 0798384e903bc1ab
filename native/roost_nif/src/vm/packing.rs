//! A call's arguments to payloads, and payloads to its result, within the size limits.

use std::marker::PhantomData;

use roost_codec::{BINARY_OVERHEAD, Limits, Overrun, Packed, SHARING_OVERHEAD};
use roost_core::{Entry, Payload, Tags};
use rustler::sys::ErlNifTerm;
use rustler::{Encoder, Env, Term};

use super::arena::{LARGEST_SHARED, TermCopy};
use super::block::{Block, Extras, LONGEST_COPIED_BINARY};
use super::call::{BRIEF_NODES, Call, Fault, ThreadState};
use super::copied::Copied;
use super::scratch::Scratch;
use super::terms::{Inspector, Kept, Role, SlimTerm, is_special};
use super::{build, template};
use crate::zero_copy::{self, Mark};
use crate::{atoms, reaper};

const KEY_BYTES: usize = (1 << 20) + BINARY_OVERHEAD;
const VALUE_BYTES: usize = (1 << 30) + BINARY_OVERHEAD;

/// The largest term that a normal scheduler packs.
const BRIEF: Limits = Limits { bytes: reaper::LARGE_BYTES as usize, nodes: BRIEF_NODES };

/// The largest term that a dirty scheduler packs without measuring it first.
const MODEST: Limits = Limits { nodes: 16 * BRIEF_NODES, ..BRIEF };

/// Up to this size a key and value need no [`Block`], and are rebuilt under their shard's lock.
const PLAIN_BYTES: usize = 1024;

/// Nodes are limited too, because a few bytes packed against a template can expand to a large
/// value.
const PLAIN_NODES: usize = 2 * PLAIN_BYTES;

/// Copying this many bytes of a closure or a binary costs about as much as a node.
const HIDDEN_BYTES_PER_NODE: usize = 16;
const BYTES_PER_NODE: usize = 64;

/// Checking a node against a template takes less than packing it.
const FITTED_NODES_PER_NODE: usize = 2;

/// The work of starting on a tag, and of hashing and sorting it for a load.
const NODES_PER_TAG: usize = 8;

/// What a fun, reference, port or remote pid takes on a heap, with its cell in a list.
const KEPT_BYTES: u64 = 64;

/// Each fun that captures nothing measures 16 bytes, and one that captures anything at least 48.
const BARE_FUNS_BYTES: usize = 32;

/// A value that is read often is kept as a copy too if it has a hashed pair for each so many
/// nodes, and if that takes no more than this share of its cache.
const NODES_PER_HASHED_PAIR: usize = 8;
const LARGEST_COPY_SHARE: u64 = 16;
const LARGEST_COPY: u64 = 16 << 20;

/// What packing needs to know of the cache that a value is for.
pub trait Destination {
    /// The most bytes that one entry may take, once any zero-copy batches have made room.
    fn largest_entry(&self) -> u64;
    /// The most bytes that one entry may take beside the present batches.
    fn largest_entry_now(&self) -> u64;
    fn is_zero_copy(&self) -> bool;
    /// Whether writes should try the templates.
    fn is_templating(&self) -> bool;
    /// Counts a structured value that was packed without a template.
    fn note_misfit(&self, env: Env);
}

/// What rebuilding a value under a shard's lock needs of its call.
pub struct Rebuilding<'a> {
    stack: &'a mut Vec<ErlNifTerm>,
    unreported_nodes: &'a mut usize,
}

/// What packing a term gave, beside its bytes.
#[derive(Default)]
struct Parts {
    packed: Packed,
    kept: Option<Box<Kept>>,
}

/// Shows that a call has packed its key, and keeps alive the terms that the bytes refer to.
pub struct PackedKey<'a>(Parts, PhantomData<Env<'a>>);

/// What to pack, and the position of the argument that it is or is in.
#[derive(Clone, Copy)]
pub struct Argument<'a> {
    pub position: usize,
    pub term: Term<'a>,
}

type Packing<'a> = Result<Option<Parts>, Fault<'a>>;
type PackedTags = Result<Option<Tags<Block>>, Overrun>;

/// The work of rebuilding a payload.
pub fn nodes_of(payload: &Payload<Block>) -> usize {
    payload.shared().map_or_else(|| payload.key().len() + payload.value().len(), Block::nodes)
}

/// The core has one type for three payloads: tags have no key, and a lease's has no value.
#[inline(always)]
fn value_of<'p>((key, value): (&[u8], &'p [u8])) -> &'p [u8] {
    assert!(!key.is_empty() && !value.is_empty(), "the payload of an entry");
    value
}

impl Rebuilding<'_> {
    #[inline(always)]
    pub fn unpack<'a>(self, env: Env<'a>, parts: Stored, nodes: usize) -> SlimTerm<'a> {
        *self.unreported_nodes += nodes;
        // SAFETY: only packing makes payloads, and they keep their terms alive.
        SlimTerm::of(unsafe { build::unpack_value(env, parts.value, parts.block, self.stack) })
    }

    /// The answer that has the Erlang side build the value, if it can.
    #[inline(always)]
    pub fn unpack_holes<'a>(&mut self, env: Env<'a>, parts: Stored) -> Option<SlimTerm<'a>> {
        // SAFETY: as above.
        let answer = unsafe { build::unpack_holes(env, parts.value, parts.block, self.stack) }?;
        *self.unreported_nodes += parts.value.len() / 2;
        Some(SlimTerm::of(answer))
    }
}

/// A packed value, with the block that it lies in.
#[derive(Clone, Copy)]
pub struct Stored<'p> {
    value: &'p [u8],
    pub block: Option<&'p Block>,
}

impl<'p> Stored<'p> {
    #[inline(always)]
    pub fn in_entry(entry: &'p Entry<Block>) -> Stored<'p> {
        Stored { value: value_of(entry.parts()), block: entry.shared() }
    }

    #[inline(always)]
    pub fn in_payload(payload: &'p Payload<Block>) -> Stored<'p> {
        Stored { value: value_of(payload.parts()), block: payload.shared() }
    }

    /// The work of rebuilding it.
    #[inline(always)]
    pub fn nodes(self) -> usize {
        self.block.map_or(self.value.len() / 2, Block::nodes)
    }

    /// Whether `term`, which was rebuilt from this, could be mistaken for a `{'$roost', ...}`
    /// reply.
    #[inline(always)]
    pub fn is_special(self, term: Term) -> bool {
        roost_codec::may_be_container(self.value) && is_special(term)
    }
}

impl<S: ThreadState> Call<'_, S> {
    /// Makes a payload of the key buffer and the value buffer. `of` is the cache if the payload is
    /// an entry's, and `None` for tags or a lease's key.
    #[inline(always)]
    fn payload(
        &mut self,
        key: &Parts,
        value: Parts,
        of: Option<&dyn Destination>,
    ) -> Payload<Block> {
        let is_plain = key.kept.is_none()
            && value.kept.is_none()
            && value.packed.hashed == 0
            && value.packed.nodes <= PLAIN_NODES
            && value.packed.longest_binary <= LONGEST_COPIED_BINARY
            && self.scratch.key.len() + self.scratch.value.len() <= PLAIN_BYTES
            && (value.packed.nodes < zero_copy::LEAST_NODES
                || of.is_none_or(|it| !it.is_zero_copy()));
        if is_plain {
            Payload::copied(&self.scratch.key, &self.scratch.value)
        } else {
            Payload::Shared(self.block(key, value, of))
        }
    }

    /// The key of `old` with its value, which has been packed again into the value buffer.
    pub(super) fn payload_in_place_of(
        &mut self,
        old: &Payload<Block>,
        packed: Packed,
        cache: &impl Destination,
    ) -> Payload<Block> {
        let extras = old.shared().and_then(Block::extras).filter(|it| !it.interned.is_empty());
        let kept = extras.map(|it| {
            let (interned, hidden_in_key) = (it.interned.to_vec(), it.hidden_in_key);
            Box::new(Kept { interned, hidden_in_key, ..Kept::default() })
        });
        old.key().clone_into(&mut self.scratch.key);
        let key = Parts { packed: Packed { nodes: old.key().len(), ..Packed::default() }, kept };
        let new = self.payload(&key, Parts { packed, kept: None }, Some(cache));
        if let Some((old, new)) = old.shared().zip(new.shared()) {
            new.mark().follow(old.mark());
        }
        new
    }

    #[inline(never)]
    fn block(
        &mut self,
        key: &Parts,
        Parts { packed, mut kept }: Parts,
        of: Option<&dyn Destination>,
    ) -> Block {
        if let Some(of_key) = &key.kept {
            kept.get_or_insert_default().share(of_key);
        }
        let (mut heap_bytes, mut extras) = (8 * packed.words as u64, None::<Box<Extras>>);
        if let Some(Kept { interned, mut terms, holds_cache, hidden_in_key, hidden_in_value }) =
            kept.map(|it| *it)
        {
            let extras = extras.get_or_insert_default();
            (extras.interned, extras.hidden_in_key) = (interned.into(), hidden_in_key);
            if !terms.is_empty() {
                // A shared arena frees its terms only at a sweep, and a chain of caches would take
                // one for each.
                let least = if holds_cache { LARGEST_SHARED + 1 } else { 0 };
                let bytes = least.max(KEPT_BYTES * terms.len() as u64 + hidden_in_value);
                // SAFETY: this call's inspector found them in its arguments.
                extras.copied = Some(unsafe { Copied::kept(self.env, &mut terms, bytes) });
                heap_bytes += bytes;
            }
        }
        let has_long_binary = packed.longest_binary > LONGEST_COPIED_BINARY;
        // A copy with a long binary would keep its own block alive.
        if packed.hashed * NODES_PER_HASHED_PAIR >= packed.nodes.max(1) && !has_long_binary {
            let room = of.map_or(0, |it| it.largest_entry_now() / LARGEST_COPY_SHARE);
            let copy_bytes = heap_bytes + 8 * packed.repeated_words as u64;
            if TermCopy::footprint(copy_bytes) <= room.min(LARGEST_COPY)
                && extras.as_ref().is_none_or(|it| it.copied.is_none())
            {
                let wanted = Copied::Wanted { reads: 0.into(), bytes: copy_bytes };
                extras.get_or_insert_default().copied = Some(wanted);
                // What is published is then read from the copy.
                heap_bytes = copy_bytes;
            }
        }
        let Scratch { key: key_bytes, value, .. } = self.scratch;
        let pinned = if has_long_binary { (key_bytes.len() + value.len()) as u64 } else { 0 };
        let mark = Mark::new(packed.nodes, heap_bytes + pinned);
        let nodes = key.packed.nodes + key_bytes.len() / BYTES_PER_NODE + packed.nodes;
        Block::new(key_bytes, value, nodes, mark, extras)
    }
}

impl<'a, S: ThreadState> Call<'a, S> {
    #[inline(always)]
    fn argument(&self, position: usize) -> Argument<'a> {
        Argument { position, term: self.arg(position) }
    }

    /// Packs the second argument into `scratch.key`. `None` if it is too large to be a key.
    #[inline(always)]
    pub fn key(&mut self) -> Result<Option<PackedKey<'a>>, Fault<'a>> {
        assert!(!std::mem::replace(&mut self.has_key, true), "one key for a call");
        Ok(self
            .pack(self.argument(1), self.arg(1), Role::Key, KEY_BYTES)?
            .map(|it| PackedKey(it, PhantomData)))
    }

    #[inline(always)]
    pub fn key_bytes(&self) -> &[u8] {
        &self.scratch.key
    }

    /// The packed key alone, for a lease to hold.
    #[inline]
    pub fn key_payload(&mut self, key: &PackedKey<'a>) -> Payload<Block> {
        self.scratch.value.clear();
        self.payload(&key.0, Parts::default(), None)
    }

    /// The packed key, and the means to unpack its value.
    #[inline(always)]
    pub fn key_and_rebuilding(&mut self) -> (&[u8], Rebuilding<'_>) {
        let Scratch { key, built, .. } = self.scratch;
        (key, Rebuilding { stack: built, unreported_nodes: self.unreported_nodes })
    }

    /// The packed key with the value that follows it. `None` if that is too large.
    #[inline(always)]
    pub fn value_payload(
        &mut self,
        cache: &impl Destination,
        key: &PackedKey<'a>,
    ) -> Result<Option<Payload<Block>>, Fault<'a>> {
        let is_templating = cache.is_templating();
        if let Some(packed) = is_templating.then(|| self.fit_value()).flatten() {
            return Ok(Some(self.payload(&key.0, Parts { packed, kept: None }, Some(cache))));
        }
        let most = cache.largest_entry().min(VALUE_BYTES as u64) as usize;
        let Some(value) = self.pack(self.argument(2), self.arg(2), Role::Value, most)? else {
            return Ok(None);
        };
        if value.packed.nodes >= template::LEAST_NODES && value.kept.is_none() {
            cache.note_misfit(self.env);
        }
        Ok(Some(self.payload(&key.0, value, Some(cache))))
    }

    #[inline(never)]
    fn fit_value(&mut self) -> Option<Packed> {
        let limits = if self.is_dirty { MODEST } else { BRIEF };
        let packed = template::fit(self.env, self.arg(2).as_c_arg(), limits, self.scratch)?;
        self.report(
            packed.nodes / FITTED_NODES_PER_NODE + self.scratch.value.len() / BYTES_PER_NODE,
        );
        Some(packed)
    }

    /// A list of tags, which together may be as large as a key. `scratch.key` is left alone.
    #[inline]
    pub fn tags(&mut self, list: Argument<'a>) -> Result<PackedTags, Fault<'a>> {
        if list.term.is_empty_list() {
            return Ok(Ok(None));
        }
        let key = std::mem::take(&mut self.scratch.key);
        let tags = self.pack_tags(list);
        self.scratch.key = key;
        tags
    }

    fn pack_tags(&mut self, list: Argument<'a>) -> Result<PackedTags, Fault<'a>> {
        let (mut bytes, mut all) = (Vec::new(), Parts::default());
        for tag in list.term.into_list_iterator()? {
            let most = KEY_BYTES.saturating_sub(bytes.len());
            let tag = match self.pack(list, tag, Role::Key, most) {
                // The Erlang side will walk the whole list, so all of it must be within the limit.
                Err(Fault::Declined(_)) => {
                    self.pack(list, list.term, Role::Key, KEY_BYTES)?;
                    None
                }
                packed => packed?,
            };
            let Some(tag) = tag else { return Ok(Err(Overrun)) };
            Tags::<Block>::append(&mut bytes, &self.scratch.key);
            all.packed.nodes += tag.packed.nodes;
            self.report(NODES_PER_TAG);
            self.stay_if(all.packed.nodes <= BRIEF_NODES)?;
            if let Some(kept) = tag.kept {
                all.kept.get_or_insert_default().share(&kept);
            }
        }
        if let (Some(kept), Ok(Some(hidden))) = (&mut all.kept, self.hidden_in(list.position)) {
            kept.hidden_in_key += hidden as u64;
        }
        self.scratch.key.clear();
        self.scratch.value = bytes;
        Ok(Ok(Some(Tags(self.payload(&Parts::default(), all, None)))))
    }

    /// Packs `term`, which is all or part of `of`. `None` if it is over `most`.
    #[inline(always)]
    fn pack(&mut self, of: Argument<'a>, term: Term<'a>, role: Role, most: usize) -> Packing<'a> {
        if self.hidden_bytes.is_none() {
            let mut vm = Inspector::new(self.env, role, false);
            let packed =
                self.pack_within(&mut vm, term, role, if self.is_dirty { MODEST } else { BRIEF });
            if let (Ok(packed), false) = (packed, vm.needs_measuring) {
                return Ok(Some(Parts { packed, kept: vm.kept }));
            }
        }
        self.pack_slowly(of, term, role, most)
    }

    #[inline(always)]
    fn pack_within(
        &mut self,
        vm: &mut Inspector<'a>,
        term: Term<'a>,
        role: Role,
        limits: Limits,
    ) -> Result<Packed, Overrun> {
        let (Scratch { key, value, stack, sharing, .. }, term) =
            (&mut *self.scratch, term.as_c_arg());
        let (packed, copied) = match role {
            Role::Key => (roost_codec::pack(vm, term, limits, key, stack)?, key.len()),
            Role::Value => {
                let sharing = sharing.get_or_insert_default();
                (roost_codec::pack_value(vm, term, limits, value, stack, sharing)?, value.len())
            }
        };
        self.report(packed.nodes + copied / BYTES_PER_NODE);
        Ok(packed)
    }

    /// The bytes that the Erlang side found hidden in an argument, if it has looked.
    fn hidden_in(&self, position: usize) -> Result<Option<usize>, Overrun> {
        let hidden = self.hidden_bytes.and_then(|sizes| sizes.map_get(position).ok());
        hidden.map(Term::decode).transpose().map_err(|_too_large| Overrun)
    }

    /// For terms that are large, or have parts that only the Erlang side can measure.
    #[inline(never)]
    fn pack_slowly(
        &mut self,
        of: Argument<'a>,
        term: Term<'a>,
        role: Role,
        most: usize,
    ) -> Packing<'a> {
        let Ok(hidden) = self.hidden_in(of.position) else { return Ok(None) };
        let hidden_nodes = hidden.unwrap_or(0) / HIDDEN_BYTES_PER_NODE;
        self.stay_if(hidden_nodes <= BRIEF_NODES)?;

        let mut vm = Inspector::new(self.env, role, hidden.is_some());
        vm.has_bare_funs = hidden.is_some_and(|bytes| bytes <= BARE_FUNS_BYTES);
        let (mut limits, mut extra_nodes) = (BRIEF, 0);
        if self.is_dirty {
            let Ok(size) = roost_codec::measure(&mut vm, term.as_c_arg(), most) else {
                return Ok(None);
            };
            if role == Role::Value && size.kept as u64 * KEPT_BYTES > most as u64 {
                return Ok(None);
            }
            let out =
                if role == Role::Key { &mut self.scratch.key } else { &mut self.scratch.value };
            *out = Vec::new();
            if !vm.needs_measuring && out.try_reserve_exact(size.bytes + SHARING_OVERHEAD).is_err()
            {
                return Ok(None);
            }
            (limits, extra_nodes) = (Limits { bytes: most, nodes: usize::MAX }, size.extra_nodes);
        }
        let packed = match vm.needs_measuring {
            true => Ok(Packed::default()),
            false => self.pack_within(&mut vm, term, role, limits),
        };
        let Ok(mut packed) = packed else { return self.stay_if(false).map(|()| None) };
        if vm.needs_measuring {
            return Err(Fault::Declined(self.reply((
                atoms::measure(),
                of.position,
                of.term,
                most,
            ))?));
        }
        packed.nodes += extra_nodes + hidden_nodes;
        self.report(hidden_nodes);
        // A list of tags is charged once, as a whole.
        let is_whole_argument = term.as_c_arg() == of.term.as_c_arg();
        if let Some(kept) = vm.kept.as_mut().filter(|_| is_whole_argument) {
            let of_role =
                if role == Role::Key { &mut kept.hidden_in_key } else { &mut kept.hidden_in_value };
            *of_role += hidden.unwrap_or(0) as u64;
        }
        Ok(Some(Parts { packed, kept: vm.kept }))
    }

    /// Rebuilds a key. Its binaries are copied, so that the key does not keep a large value alive.
    pub fn unpack_key<'b>(&mut self, env: Env<'b>, payload: &Payload<Block>) -> Term<'b> {
        assert!(!payload.key().is_empty(), "a payload with a key");
        self.report(payload.key().len().min(PLAIN_BYTES));
        // SAFETY: only packing makes payloads, and they keep their terms alive.
        unsafe { build::unpack(env, payload.key(), &mut self.scratch.built) }
    }

    pub fn unpack_tags(&mut self, tags: &Tags<Block>) -> Vec<Term<'a>> {
        assert!(tags.0.key().is_empty(), "the payload of tags");
        let unpack = |tag: &[u8]| {
            self.report(tag.len().min(PLAIN_BYTES));
            // SAFETY: as above.
            unsafe { build::unpack(self.env, tag, &mut self.scratch.built) }
        };
        tags.iter().map(unpack).collect()
    }

    pub fn unpack_value<'b>(&mut self, env: Env<'b>, payload: &Payload<Block>) -> Term<'b> {
        self.report(nodes_of(payload));
        self.key_and_rebuilding().1.unpack(env, Stored::in_payload(payload), 0).term(env)
    }

    pub fn unpack_pair(&mut self, payload: &Payload<Block>) -> Term<'a> {
        let key = self.unpack_key(self.env, payload);
        (key, self.unpack_value(self.env, payload)).encode(self.env)
    }
}
