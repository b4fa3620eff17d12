//! The read-only port of `--metrics`: the status page, `/metrics` and `/healthz`.

mod history;
mod http;
mod metrics;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use holdback::Cache;
use holdback_memcached::Monitor;

use crate::status::{self, Identity};
use history::History;
use http::Response;

const PAGE: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script type=\"module\">\n",
    include_str!("page.js"),
    "</script>\n"
);

pub struct Site {
    cache: Cache,
    server: Monitor,
    identity: Identity,
    history: Arc<History>,
    is_stopping: AtomicBool,
}

/// Answers until the process ends, so that a stop can be watched as it drains.
pub fn start(
    listener: TcpListener,
    cache: Cache,
    server: Monitor,
    identity: Identity,
) -> io::Result<Arc<Site>> {
    tracing::info!("the status page is at http://{}/", listener.local_addr()?);
    let site = Arc::new(Site {
        history: History::start(cache.clone(), identity.clone())?,
        cache,
        server,
        identity,
        is_stopping: AtomicBool::new(false),
    });
    let shared = Arc::clone(&site);
    http::serve(listener, move |path| shared.get(path))?;
    Ok(site)
}

impl Site {
    pub fn note_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    fn get(&self, path: &str) -> Response {
        match path {
            "/" => Response::ok("text/html; charset=utf-8", PAGE.into()),
            "/status.json" => Response::ok("application/json", self.history.to_json()),
            "/metrics" => {
                let text =
                    metrics::encode(&self.identity, self.cache.stats(), self.server.counters());
                Response::ok(metrics::CONTENT_TYPE, text)
            }
            // A store that is down is no reason to restart the server, or to send clients elsewhere.
            "/healthz" => match status::breakage(&self.identity, &self.cache.stats()) {
                Some(breakage) => Response::text(503, &breakage),
                None if self.is_stopping.load(Relaxed) => {
                    Response::text(503, "The server is stopping.")
                }
                None => Response::text(200, "ok"),
            },
            _ => Response::text(404, "There are /, /metrics and /healthz."),
        }
    }
}
