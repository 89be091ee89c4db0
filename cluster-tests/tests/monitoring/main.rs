//! The status page, the metrics, and the dashboard, alert rules and manual that name them.

mod metrics;
mod page;
