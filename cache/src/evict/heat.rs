//! The heat policy (Liu et al., MFBDP): an entry starts at `p = 1` and cools by `exp(-a * seconds)`, where
//! `a = exp(-uses)`.
//!
//! `ln p` falls along a straight line between uses, and entries with equal `uses` fall in parallel. So each number of
//! uses has a heap that time never reorders, and the coldest entry tops one of them.

use crate::Millis;

/// With this many uses, `ln p` falls by 10^-6 in two years; further uses change nothing that matters.
const MAX_USES: usize = 32;

#[derive(Clone, Copy, Default)]
struct Line {
    /// `ln p`, projected back to time 0.
    intercept: f64,
    place: u32,
    uses: u8,
}

#[derive(Default)]
pub(crate) struct Heat {
    lines: Vec<Line>,
    /// Binary min-heaps of slots by intercept; the one at index `i` is for `i + 1` uses.
    heaps: [Vec<u32>; MAX_USES],
}

/// How far `ln p` falls between time 0 and `now`.
fn fall(uses: u8, now: Millis) -> f64 {
    (-f64::from(uses)).exp() * now as f64 / 1000.0
}

impl Heat {
    pub(super) fn grow(&mut self, slots: usize) {
        self.lines.reserve_exact(slots - self.lines.len());
        self.lines.resize(slots, Line::default());
    }

    pub(super) fn admit(&mut self, slot: u32, uses: u8, now: Millis) {
        self.insert(slot, 0.0, uses.clamp(1, MAX_USES as u8), now);
    }

    pub(super) fn touch(&mut self, slot: u32, now: Millis) {
        let uses = self.lines[slot as usize].uses;
        if usize::from(uses) < MAX_USES {
            self.remove(slot);
            self.insert(slot, self.log_heat(slot, now), uses + 1, now);
        }
    }

    pub(super) fn remove(&mut self, slot: u32) {
        let Line { place, uses, .. } = self.lines[slot as usize];
        let heap = &mut self.heaps[usize::from(uses) - 1];
        heap.swap_remove(place as usize);
        if heap.capacity() > 64.max(heap.len() * 4) {
            heap.shrink_to(heap.len() * 2);
        }
        if (place as usize) < heap.len() {
            settle(heap, &mut self.lines, place as usize);
        }
    }

    pub(super) fn coldest(&self, now: Millis) -> Option<u32> {
        let tops = self
            .heaps
            .iter()
            .filter_map(|heap| heap.first())
            .map(|&slot| (self.log_heat(slot, now), slot));
        tops.min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, slot)| slot)
    }

    pub(super) fn bytes(&self) -> usize {
        let places = self.heaps.iter().map(Vec::capacity).sum::<usize>();
        self.lines.capacity() * size_of::<Line>() + places * size_of::<u32>()
    }

    fn log_heat(&self, slot: u32, now: Millis) -> f64 {
        let line = &self.lines[slot as usize];
        line.intercept - fall(line.uses, now)
    }

    fn insert(&mut self, slot: u32, log_heat: f64, uses: u8, now: Millis) {
        self.lines[slot as usize] = Line {
            intercept: log_heat + fall(uses, now),
            place: 0,
            uses,
        };
        let heap = &mut self.heaps[usize::from(uses) - 1];
        heap.push(slot);
        let last = heap.len() - 1;
        settle(heap, &mut self.lines, last);
    }
}

/// Moves the slot at `at` up or down to where it belongs.
fn settle(heap: &mut [u32], lines: &mut [Line], mut at: usize) {
    loop {
        let intercept = |at: usize| lines[heap[at] as usize].intercept;
        let parent = at
            .checked_sub(1)
            .map(|at| at / 2)
            .filter(|&parent| intercept(at) < intercept(parent));
        let child = (2 * at + 1..heap.len().min(2 * at + 3))
            .min_by(|&a, &b| intercept(a).total_cmp(&intercept(b)));
        let next = parent.or(child.filter(|&child| intercept(child) < intercept(at)));
        heap.swap(at, next.unwrap_or(at));
        lines[heap[at] as usize].place = at as u32;
        let Some(next) = next else { return };
        at = next;
    }
}
