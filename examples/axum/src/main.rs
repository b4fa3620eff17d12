//! A web service that keeps carts in Holdback. Its own PostgreSQL pool is the store, and all of it runs on
//! one thread.
//!
//! ```sh
//! cargo run -p holdback-example-axum -- postgres://app@localhost/shop 127.0.0.1:3000
//! curl -X POST localhost:3000/carts/7/items/apple
//! curl -X POST localhost:3000/carts/7/order
//! ```

mod store;

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use holdback::store::AsyncStore;
use holdback::typed::{self, to_json};
use holdback::{AsyncCache, Cache, Error, Merge};
use serde::{Deserialize, Serialize};
use tokio::signal::unix::{SignalKind, signal};

#[derive(Default, Deserialize, Serialize)]
struct Cart {
    items: Vec<String>,
}

type Reply = Result<Json<Cart>, (StatusCode, String)>;

fn reply(cart: Result<Option<Cart>, Error>) -> Reply {
    match cart {
        Ok(Some(cart)) => Ok(Json(cart)),
        Ok(None) => Err((StatusCode::NOT_FOUND, "no such cart\n".into())),
        Err(error) => Err((StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n"))),
    }
}

async fn show(State(cache): State<AsyncCache>, Path(id): Path<u64>) -> Reply {
    let cart = cache.get_as(format!("cart:{id}")).await;
    reply(cart.map(|cart| cart.map(|typed::Json(cart)| cart)))
}

async fn add(State(cache): State<AsyncCache>, Path((id, item)): Path<(u64, String)>) -> Reply {
    let key = format!("cart:{id}");
    let added = cache.session(async |session| {
        let typed::Json::<Cart>(mut cart) = session.get_as(&key).await?.unwrap_or_default();
        cart.items.push(item.clone());
        session.put(&key, to_json(&cart)?).await?;
        Ok(Some(cart))
    });
    reply(added.await)
}

/// The cart goes and its items count as sold, both or neither.
async fn order(State(cache): State<AsyncCache>, Path(id): Path<u64>) -> Reply {
    let key = format!("cart:{id}");
    let ordered = cache.session(async |session| {
        let Some(typed::Json::<Cart>(cart)) = session.get_as(&key).await? else {
            return Ok(None);
        };
        for item in &cart.items {
            session.merge(format!("sold:{item}"), Merge::add(1)).await?;
        }
        session.delete(&key).await?;
        Ok(Some(cart))
    });
    reply(ordered.await)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, address] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: carts DATABASE-URL ADDRESS".into());
    };
    let store = store::Postgres::connect(url).await?.spawn(tokio::spawn);
    let builder = Cache::builder("carts.journal").journal_size(16 << 20);
    let cache = builder.open_async(store).await?;

    let routes = Router::new()
        .route("/carts/{id}", get(show))
        .route("/carts/{id}/items/{item}", post(add))
        .route("/carts/{id}/order", post(order))
        .with_state(cache.clone());
    let mut terminate = signal(SignalKind::terminate())?;
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("http://{}", listener.local_addr()?);
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
    };
    (axum::serve(listener, routes).with_graceful_shutdown(stop)).await?;

    let closed = cache.close(Duration::from_secs(10)).await?;
    println!("{} writes are left in the journal", closed.pending_writes);
    Ok(())
}
