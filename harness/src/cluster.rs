//! A Redis Cluster.

use std::collections::BTreeSet;

use crate::deployment::ADMIN_PASSWORD;
use crate::{Deployment, Options, Port, Redis, wait_until};

const SLOTS: usize = 16_384;
const MASTERS: usize = 3;

/// A Cluster of three masters, each with a third of the slots at first.
#[derive(Debug)]
pub struct Cluster {
    nodes: Vec<Redis>,
    bus_ports: Vec<Port>,
    options: Options,
}

impl Cluster {
    /// Starts a plain Cluster, and returns once every node serves. That takes over two seconds.
    pub fn start() -> Self {
        Self::start_with(&Options::new())
    }

    /// Starts a Cluster with TLS, an ACL user or other settings.
    pub fn start_with(options: &Options) -> Self {
        let mut cluster = Self {
            nodes: Vec::new(),
            bus_ports: Vec::new(),
            options: options.clone(),
        };
        for index in 0..MASTERS {
            let (first, end) = (index * SLOTS / MASTERS, (index + 1) * SLOTS / MASTERS);
            let node = cluster.add_node();
            node.run(&[
                "CLUSTER",
                "ADDSLOTSRANGE",
                &first.to_string(),
                &(end - 1).to_string(),
            ]);
            node.run(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
            cluster.introduce(index);
        }
        cluster.wait_until_serving();
        cluster
    }

    fn add_node(&mut self) -> &Redis {
        let bus = Port::reserve();
        let config = format!(
            "cluster-enabled yes\ncluster-port {bus}\ncluster-announce-ip 127.0.0.1\n\
             cluster-node-timeout 3000\ncluster-require-full-coverage no\n"
        );
        self.bus_ports.push(bus);
        self.nodes
            .push_mut(Redis::start_node(&self.options, &config, &[]))
    }

    /// Meeting every node directly is quicker than gossip.
    fn introduce(&self, index: usize) {
        let (port, bus) = (
            self.nodes[index].port().to_string(),
            self.bus_ports[index].to_string(),
        );
        for node in &self.nodes[..index] {
            node.run(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus]);
        }
    }

    /// Waits until each running node knows all the others, and takes commands.
    pub fn wait_until_serving(&self) {
        for node in self.nodes.iter().filter(|node| node.is_running()) {
            wait_until("the Cluster serves every slot", || {
                let info: String = node.query(&["CLUSTER", "INFO"]);
                let known: String = node.query(&["CLUSTER", "NODES"]);
                info.contains("cluster_state:ok")
                    && info.contains(&format!("cluster_slots_ok:{SLOTS}"))
                    && known.lines().count() == self.nodes.len()
                    && !known.contains("handshake")
            });
        }
    }

    /// The three first masters, then the others in the order that they were added.
    pub fn nodes(&self) -> &[Redis] {
        &self.nodes
    }

    /// Adds a master with no slots, and returns its index.
    pub fn add_master(&mut self) -> usize {
        let index = self.nodes.len();
        self.add_node();
        self.introduce(index);
        self.wait_until_serving();
        index
    }

    /// Gives node `master` a replica, which takes over if it dies. Returns the replica's index.
    pub fn add_replica(&mut self, master: usize) -> usize {
        let index = self.add_master();
        let (replica, master) = (&self.nodes[index], id(&self.nodes[master]));
        replica.run(&["CLUSTER", "REPLICATE", &master]);
        wait_until("the replica is in sync, and known as one", || {
            let knows = |node: &Redis| {
                node.query::<String>(&["CLUSTER", "NODES"])
                    .contains(&format!("slave {master}"))
            };
            replica.is_synced_replica() && self.nodes.iter().all(knows)
        });
        index
    }

    /// The slot of a key.
    pub fn slot_of(&self, key: &str) -> u16 {
        self.masters()[0].query(&["CLUSTER", "KEYSLOT", key])
    }

    /// The index of the node that serves a slot.
    pub fn owner_of(&self, slot: u16) -> usize {
        let serves = |node: &Redis| node.is_running() && own_slots(node).contains(&slot);
        self.nodes
            .iter()
            .position(serves)
            .expect("no running node serves the slot")
    }

    /// Moves a slot and its keys to node `to`.
    pub fn move_slot(&self, slot: u16, to: usize) {
        if self.owner_of(slot) != to {
            self.begin_move(slot, to);
            self.finish_move(slot, to);
        }
    }

    /// Marks a slot as on its way to node `to`, and leaves its keys where they are.
    pub fn announce_move(&self, slot: u16, to: usize) {
        let (source, target) = (&self.nodes[self.owner_of(slot)], &self.nodes[to]);
        let slot = slot.to_string();
        target.run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &id(source)]);
        source.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &id(target)]);
    }

    /// Moves a slot's keys to node `to`, but not yet the slot: its owner now answers ASK.
    pub fn begin_move(&self, slot: u16, to: usize) {
        self.announce_move(slot, to);
        let source = &self.nodes[self.owner_of(slot)];
        let (slot, port) = (slot.to_string(), self.nodes[to].port().to_string());
        loop {
            let keys: Vec<String> = source.query(&["CLUSTER", "GETKEYSINSLOT", &slot, "100"]);
            if keys.is_empty() {
                return;
            }
            let mut command = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "10000", "REPLACE"];
            if self.options.user.is_some() {
                command.extend(["AUTH", ADMIN_PASSWORD]);
            }
            command.push("KEYS");
            command.extend(keys.iter().map(String::as_str));
            source.run(&command);
        }
    }

    /// Ends what [`begin_move`](Self::begin_move) began: the old owner now answers MOVED.
    pub fn finish_move(&self, slot: u16, to: usize) {
        let target = &self.nodes[to];
        let command = ["CLUSTER", "SETSLOT", &slot.to_string(), "NODE", &id(target)];
        target.run(&command);
        self.run_everywhere(&command);
    }

    /// Moves every slot that holds a key to the next master, and returns how many there were.
    pub fn reshard(&self) -> usize {
        let masters: Vec<_> = (0..self.nodes.len())
            .filter(|index| self.nodes[*index].is_master())
            .collect();
        let slots: BTreeSet<u16> = self.keys("*").iter().map(|key| self.slot_of(key)).collect();
        for &slot in &slots {
            let owner = self.owner_of(slot);
            let next = masters
                .iter()
                .find(|index| **index > owner)
                .unwrap_or(&masters[0]);
            self.move_slot(slot, *next);
        }
        slots.len()
    }
}

impl Deployment for Cluster {
    fn url(&self) -> String {
        self.options.url("", self.nodes.iter().map(Redis::port))
    }

    fn masters(&self) -> Vec<&Redis> {
        self.nodes.iter().filter(|node| node.is_master()).collect()
    }
}

fn id(node: &Redis) -> String {
    node.query(&["CLUSTER", "MYID"])
}

fn own_slots(node: &Redis) -> Vec<u16> {
    let nodes: String = node.query(&["CLUSTER", "NODES"]);
    let own = nodes
        .lines()
        .find(|line| line.contains("myself"))
        .expect("a node lists itself");
    // After eight other fields come `7`, `9-12` and, for a slot on the move, `[5->-id]`.
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    own.split(' ').skip(8).filter_map(range).flatten().collect()
}
