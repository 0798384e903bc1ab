//! Concurrent calls on one key are linearizable: they act as if each happened at one instant.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use roost_core::{Bounds, Condition, Entry, Outcome, Quota};

use crate::support::{Blob, Host, new_entry};
use crate::{LANES, explore, host, join, lane, pick, spawn};

const KEY: u32 = 0;

#[derive(Clone, Copy, Debug)]
enum Call {
    Get,
    Put(u8),
    PutNew(u8),
    /// Replaces an odd value.
    Swap(u8),
    Take,
    Clear,
}

/// What a read or take found, or what a write stored.
type Answer = Option<u8>;

#[derive(Clone, Copy, Debug)]
struct Event {
    call: Call,
    answer: Answer,
    began: u64,
    ended: u64,
}

impl Call {
    fn run(self, host: &Host, thread: usize) -> Answer {
        // Values of several sizes, so that some writes have to make room.
        let write = |value: u8, condition| {
            let new_entry = new_entry(KEY, &vec![value; 1 + usize::from(value % 3) * 200]);
            (host.write(KEY, new_entry, condition) == Outcome::Stored).then_some(value)
        };
        let is_odd = |entry: &Entry<Blob>| entry.parts().1[0] % 2 == 1;
        match self {
            Call::Get => host.get_as(lane(thread), KEY).map(|value| value[0]),
            Call::Put(value) => write(value, Condition::Always),
            Call::PutNew(value) => write(value, Condition::Absent),
            Call::Swap(value) => write(value, Condition::Holds(&is_odd)),
            Call::Take => host.take(KEY).map(|value| value[0]),
            Call::Clear => {
                host.cache.clear(&mut Quota::long());
                None
            }
        }
    }

    /// The answer, and the value afterwards, of a call that runs alone.
    fn alone(self, held: Option<u8>) -> (Answer, Option<u8>) {
        match (self, held) {
            (Call::Get, _) => (held, held),
            (Call::Put(value), _) | (Call::PutNew(value), None) => (Some(value), Some(value)),
            (Call::Swap(value), Some(old)) if old % 2 == 1 => (Some(value), Some(value)),
            (Call::PutNew(_) | Call::Swap(_), _) => (None, held),
            (Call::Take, _) => (held, None),
            (Call::Clear, _) => (None, None),
        }
    }
}

/// Searches for an order that keeps to real time and explains every answer.
fn is_linearizable(events: &[Event], held: Option<u8>) -> bool {
    let may_be_first = |(index, event): (usize, &Event)| {
        let (answer, after) = event.call.alone(held);
        answer == event.answer
            && events.iter().all(|other| other.ended > event.began)
            && is_linearizable(&[&events[..index], &events[index + 1..]].concat(), after)
    };
    events.is_empty() || events.iter().enumerate().any(may_be_first)
}

fn record(call: Call, host: &Host, thread: usize) -> Event {
    static TIME: AtomicU64 = AtomicU64::new(0);
    let began = TIME.fetch_add(1, SeqCst);
    Event { call, began, answer: call.run(host, thread), ended: TIME.fetch_add(1, SeqCst) }
}

#[test]
fn calls_on_one_key_are_linearizable() {
    explore(|| {
        let host = host(Bounds::bytes(1000));
        (1..=5).for_each(|other| _ = host.put(other, &[0; 50]));
        let threads = (0..LANES).map(|thread| {
            let calls = [0, 1, 2].map(|step| {
                use Call::*;
                let value = (thread * 4 + step) as u8;
                pick(&[
                    Get,
                    Get,
                    Get,
                    Put(value),
                    Put(value),
                    PutNew(value),
                    Swap(value),
                    Take,
                    Clear,
                ])
            });
            spawn(&host, move |host| calls.map(|call| record(call, host, thread)))
        });
        let mut events = join(&host, threads).concat();
        events.push(record(Call::Get, &host, 0));
        assert!(is_linearizable(&events, None), "no order explains {events:#?}");
    });
}

#[test]
fn the_checker_refuses_a_stale_read() {
    let put = Event { call: Call::Put(2), answer: Some(2), began: 0, ended: 2 };
    let get = |began| Event { call: Call::Get, answer: Some(1), began, ended: 4 };
    assert!(is_linearizable(&[put, get(1)], Some(1)));
    assert!(!is_linearizable(&[put, get(3)], Some(1)));
}
