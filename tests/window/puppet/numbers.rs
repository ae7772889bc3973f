//! Reading the numbers in an order.

pub fn numbers<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> Vec<T> {
    text.split([',', 'x'])
        .filter(|number| !number.is_empty())
        .map(|number| number.parse().unwrap())
        .collect()
}
