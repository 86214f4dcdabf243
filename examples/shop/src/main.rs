//! A small shop on tokio and axum, with a lock from each of std, dashmap and tokio. One is to blame.
//!
//! `cargo xtask mutex-profile --package shop`
//!
//! It serves its own customers over loopback for three seconds, and prints their rate.

mod customers;
mod shop;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get;
use shop::Shop;
use tokio::net::TcpListener;

async fn price(State(shop): State<Arc<Shop>>, Path(item): Path<u32>) -> String {
    shop.count_visit();
    shop.price(item).to_string()
}

async fn buy(State(shop): State<Arc<Shop>>, Path(item): Path<u32>) -> String {
    shop.count_visit();
    shop.checkout(item).await.to_string()
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let routes = Router::new().route("/price/{item}", get(price)).route("/buy/{item}", get(buy));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, routes.with_state(Arc::default())).into_future());
    println!("{:.0} requests a second", customers::visit(address).await?);
    Ok(())
}
