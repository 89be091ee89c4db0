//! Decides how long a worker leaves an upstream alone after failed connections or a plea for fewer requests.

use std::time::Duration;

use shardns_server::clock::Now;

/// The pause after the second connection in a row that gave no response. It doubles with each further one.
const FIRST_CONNECT_PAUSE: Duration = Duration::from_millis(10);
/// A server that has restarted is found within this time.
const MAX_CONNECT_PAUSE: Duration = Duration::from_millis(200);
/// The pause after an HTTP 429 that names no time. It doubles while they go on.
const FIRST_THROTTLE: Duration = Duration::from_millis(250);
const MAX_THROTTLE: Duration = Duration::from_secs(8);
/// One wrong header must not take an upstream away for longer than this.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);

/// One worker's record of one upstream's recent trouble.
#[derive(Default)]
pub(super) struct Backoff {
    /// The connections in a row that ended without a response.
    fruitless_connections: u32,
    /// The pauses in a row that the server has asked for.
    throttles: u32,
    throttled_until: Now,
}

impl Backoff {
    /// Records a response.
    pub(super) fn served(&mut self, now: Now) {
        self.fruitless_connections = 0;
        // A response during a pause is to a request from before it.
        if now >= self.throttled_until {
            self.throttles = 0;
        }
    }

    /// Records a connection that ended without a response.
    pub(super) fn connection_failed(&mut self) {
        self.fruitless_connections = self.fruitless_connections.saturating_add(1);
    }

    /// How long a new connection waits before it is made.
    pub(super) fn connect_pause(&self) -> Duration {
        match self.fruitless_connections.checked_sub(2) {
            Some(times) => doubled(FIRST_CONNECT_PAUSE, times).min(MAX_CONNECT_PAUSE),
            None => Duration::ZERO,
        }
    }

    /// Records that the server asks for fewer requests. The refusals of one burst count as one.
    pub(super) fn throttle(&mut self, retry_after: Option<Duration>, now: Now) {
        if now >= self.throttled_until {
            self.throttled_until = now + doubled(FIRST_THROTTLE, self.throttles).min(MAX_THROTTLE);
            self.throttles = self.throttles.saturating_add(1);
        }
        let asked_for = now + retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
        self.throttled_until = self.throttled_until.max(asked_for);
    }

    /// No query is sent before this moment.
    pub(super) fn throttled_until(&self) -> Now {
        self.throttled_until
    }
}

/// Doubles `pause` so many times.
pub(super) fn doubled(pause: Duration, times: u32) -> Duration {
    pause.saturating_mul(2u32.saturating_pow(times))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_slow_down_until_one_serves() {
        let mut backoff = Backoff::default();
        for expected in [0, 0, 10, 20, 40, 80, 160, 200, 200] {
            assert_eq!(backoff.connect_pause().as_millis(), expected);
            backoff.connection_failed();
        }
        backoff.served(Now::from_millis(0));
        assert_eq!(backoff.connect_pause(), Duration::ZERO);
    }

    #[test]
    fn a_throttle_doubles_once_for_each_burst_and_is_bounded() {
        let mut backoff = Backoff::default();
        for expected in [250, 500, 1000, 2000, 4000, 8000, 8000] {
            let now = backoff.throttled_until();
            backoff.throttle(None, now);
            backoff.served(now);
            backoff.throttle(None, now);
            assert_eq!(backoff.throttled_until().since(now).as_millis(), expected);
        }
        let now = backoff.throttled_until();
        backoff.served(now);
        backoff.throttle(Some(Duration::ZERO), now);
        assert_eq!(backoff.throttled_until(), now + FIRST_THROTTLE);
        backoff.throttle(Some(Duration::MAX), now);
        assert_eq!(backoff.throttled_until(), now + MAX_RETRY_AFTER);
    }
}
