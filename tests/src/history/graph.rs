//! Finds a cycle in a directed graph.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub struct Graph<T> {
    successors: BTreeMap<T, BTreeSet<T>>,
}

impl<T> Default for Graph<T> {
    fn default() -> Self {
        Self { successors: BTreeMap::new() }
    }
}

impl<T: Ord + Copy> Graph<T> {
    pub fn add(&mut self, from: T, to: T) {
        self.successors.entry(from).or_default().insert(to);
    }

    fn after(&self, vertex: T) -> impl Iterator<Item = T> {
        self.successors.get(&vertex).into_iter().flatten().copied()
    }

    pub fn cycle(&self) -> Option<Vec<T>> {
        self.vertex_on_a_cycle().map(|vertex| self.shortest_cycle_through(vertex))
    }

    /// Depth first, without recursion, since a path can be as long as the history.
    fn vertex_on_a_cycle(&self) -> Option<T> {
        let (mut entered, mut left) = (BTreeSet::new(), BTreeSet::new());
        for &root in self.successors.keys() {
            let mut path = Vec::from_iter(entered.insert(root).then(|| (root, self.after(root))));
            while let Some((vertex, unexplored)) = path.last_mut() {
                match unexplored.next() {
                    Some(next) if entered.insert(next) => path.push((next, self.after(next))),
                    Some(next) if !left.contains(&next) => return Some(next),
                    Some(_) => {}
                    None => {
                        left.insert(*vertex);
                        path.pop();
                    }
                }
            }
        }
        None
    }

    fn shortest_cycle_through(&self, start: T) -> Vec<T> {
        let (mut reached_from, mut queue) = (BTreeMap::new(), VecDeque::from([start]));
        while !reached_from.contains_key(&start) {
            let vertex = queue.pop_front().expect("the start is on a cycle");
            for next in self.after(vertex) {
                reached_from.entry(next).or_insert_with(|| {
                    queue.push_back(next);
                    vertex
                });
            }
        }
        let back = |vertex: &T| (*vertex != start).then(|| reached_from[vertex]);
        let mut cycle: Vec<_> = std::iter::successors(Some(reached_from[&start]), back).collect();
        cycle.reverse();
        cycle
    }
}
