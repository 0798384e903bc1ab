//! The machine's time, which never goes back and goes on while the machine sleeps.
//!
//! A monotonic clock stands still while a machine is suspended or its virtual machine is paused.
//! Afterwards the wall clock is that much further ahead of it, so such jumps are added up.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

/// A smaller change in the distance between the two clocks is an error of reading them.
const LEAST_JUMP: u64 = 20;

const UNKNOWN: i64 = i64::MIN;

/// How far the wall clock is ahead of the monotonic one.
static LEAD: AtomicI64 = AtomicI64::new(UNKNOWN);
/// The sum of its jumps forward.
static JUMPED: AtomicU64 = AtomicU64::new(0);

/// The wall clock's last tick that was seen, and the time then.
static TICK: AtomicI64 = AtomicI64::new(UNKNOWN);
static TIME_AT_TICK: AtomicU64 = AtomicU64::new(0);

#[inline]
pub fn precise() -> u64 {
    coarse();
    monotonic() + JUMPED.load(SeqCst)
}

/// One cheap reading of the wall clock, except for the first call in each of its ticks.
#[inline(always)]
pub fn coarse() -> u64 {
    let tick = wall_tick();
    if tick != TICK.load(SeqCst) {
        note_tick(tick);
    }
    TIME_AT_TICK.load(SeqCst)
}

#[cold]
fn note_tick(tick: i64) {
    static JUMPING: Mutex<()> = Mutex::new(());
    if has_jumped(LEAD.load(SeqCst), lead()) {
        let _one_at_a_time = JUMPING.lock();
        let (former, lead) = (LEAD.load(SeqCst), lead());
        if former != UNKNOWN && lead > former && has_jumped(former, lead) {
            JUMPED.fetch_add(lead.abs_diff(former), SeqCst);
        }
        LEAD.store(lead, SeqCst);
    }
    TIME_AT_TICK.fetch_max(monotonic() + JUMPED.load(SeqCst), SeqCst);
    TICK.store(tick, SeqCst);
}

fn has_jumped(former: i64, lead: i64) -> bool {
    lead.abs_diff(former) >= LEAST_JUMP
}

/// A thread that is held up between its two readings reads again.
fn lead() -> i64 {
    loop {
        let (before, wall) = (monotonic(), wall());
        if monotonic() - before < LEAST_JUMP / 4 {
            return wall - before as i64;
        }
    }
}

#[inline]
fn monotonic() -> u64 {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed().as_millis() as u64
}

fn wall() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as i64)
}

#[cfg(target_os = "linux")]
#[inline]
fn wall_tick() -> i64 {
    // SAFETY: all zeroes is a valid `timespec`, and the call only writes to it.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut time);
        time
    };
    ((time.tv_sec as u64) << 30 | time.tv_nsec as u64) as i64
}

#[cfg(not(target_os = "linux"))]
use wall as wall_tick;
