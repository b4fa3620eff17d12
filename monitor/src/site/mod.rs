//! The read-only port: the status page, `/metrics` and `/healthz`.

mod history;
mod http;
mod metrics;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use history::{History, Sampler};
use http::Response;
pub use metrics::Metric;

use crate::accept::Acceptor;
use crate::status::breakage;

const PAGE: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script type=\"module\">\n",
    include_str!("page.js"),
    "</script>\n"
);

pub(crate) fn start(listener: TcpListener, history: Arc<History>) -> io::Result<Acceptor> {
    let address = listener.local_addr()?;
    tracing::info!("the status page is at http://{address}/");
    Acceptor::start("holdback-http", listener.into(), move |client| {
        let _ = http::converse(client, |path| get(&history, path));
    })
}

fn get(history: &History, path: &str) -> Response {
    let (subject, host) = (&history.subject, &*history.host);
    match path {
        "/" => Response::ok("text/html; charset=utf-8", PAGE.into()),
        "/status.json" => Response::ok("application/json", history.to_json()),
        "/metrics" => {
            let own = host.metrics.as_ref().map(|gather| gather());
            let text = metrics::encode(
                subject.about().name,
                subject.stats(),
                own.unwrap_or_default(),
            );
            Response::ok(metrics::CONTENT_TYPE, text)
        }
        // A store that is down is no reason to restart the server, or to send clients elsewhere.
        "/healthz" => match breakage(host, &subject.stats()) {
            Some(breakage) => Response::text(503, &breakage),
            None if host.is_stopping.load(Relaxed) => {
                Response::text(503, "The server is stopping.")
            }
            None => Response::text(200, "ok"),
        },
        _ => Response::text(404, "There are /, /metrics and /healthz."),
    }
}
