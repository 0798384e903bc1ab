//! Packing a stored value again, against the templates that have been learnt since.

use roost_codec::Limits;
use roost_core::{Payload, Shared};
use rustler::Env;

use super::block::Block;
use super::call::{Call, ThreadState};
use super::packing::Destination;
use super::template::{self, Family, LEAST_NODES};
use super::terms::{Inspector, Role};

/// Larger values are left as they are, since the learner would have to hold many of them at once.
const LIMITS: Limits = Limits { bytes: 1 << 20, nodes: 1 << 16 };

pub enum Refitted {
    /// The same key and value, against a template.
    Fits(Payload<Block>),
    FitsNone(Family),
    Unsuitable,
}

impl Refitted {
    /// Whether a payload is worth unpacking to find out.
    pub fn is_candidate(value: &[u8], block: Option<&Block>) -> bool {
        let is_suitable = |block: &Block| {
            (LEAST_NODES..=LIMITS.nodes).contains(&block.nodes()) && !block.keeps_value_terms()
        };
        (LEAST_NODES..=LIMITS.bytes).contains(&value.len())
            && !Block::is_templated(value)
            && roost_codec::may_be_container(value)
            && block.is_none_or(is_suitable)
    }
}

impl<S: ThreadState> Call<'_, S> {
    /// `env` is for the value's term, which nothing refers to afterwards.
    pub fn refit(
        &mut self,
        env: Env,
        cache: &impl Destination,
        payload: &Payload<Block>,
    ) -> Refitted {
        let value = self.unpack_value(env, payload).as_c_arg();
        if let Some(packed) = template::fit(env, value, LIMITS, self.scratch) {
            return Refitted::Fits(self.payload_in_place_of(payload, packed, cache));
        }
        let family = Family::of(&mut Inspector::new(env, Role::Value, false), value);
        family.map_or(Refitted::Unsuitable, Refitted::FitsNone)
    }
}
