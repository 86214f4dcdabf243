//! The shop's state.

use std::sync::Mutex;
use std::time::Duration;

use dashmap::DashMap;

#[derive(Default)]
pub struct Shop {
    visits: Mutex<u64>,
    prices: DashMap<u32, u64>,
    orders: tokio::sync::Mutex<Orders>,
}

#[derive(Default)]
struct Orders {
    count: u64,
    takings: u64,
}

impl Shop {
    pub fn count_visit(&self) {
        *self.visits.lock().unwrap() += 1;
    }

    pub fn price(&self, item: u32) -> u64 {
        *self.prices.entry(item).or_insert(100 + u64::from(item))
    }

    /// Returns the order's number.
    pub async fn checkout(&self, item: u32) -> u64 {
        let price = self.price(item);
        let mut orders = self.orders.lock().await;
        charge_card(price).await;
        orders.takings += price;
        orders.count += 1;
        orders.count
    }
}

/// Stands for a call to a payment provider.
async fn charge_card(_amount: u64) {
    tokio::time::sleep(Duration::from_millis(2)).await;
}
