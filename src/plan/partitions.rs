//! Spreads work over the partitions of a plan.

/// Distributes items round-robin among `count` groups. There is always at least one group.
pub(crate) fn distribute<T>(items: impl IntoIterator<Item = T>, count: usize) -> Vec<Vec<T>> {
    let mut groups: Vec<Vec<T>> = (0..count.max(1)).map(|_| Vec::new()).collect();
    for (index, item) in items.into_iter().enumerate() {
        groups[index % count.max(1)].push(item);
    }
    groups
}
