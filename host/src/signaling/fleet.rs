//! Which agents there are, and which of them gets a job.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};

use aegis_protocol::ids::{AgentId, Digest, KeyId};
use aegis_protocol::token::VerifiedGrant;
use arc_swap::ArcSwapOption;

use super::jobs::Job;
use super::presence::Presence;
use super::{get, list, to_json};
use crate::error::ApiError;
use crate::now_ms;
use crate::signing::SigningCore;
use crate::store::{Expect, Store, StoreError, Table};

/// How long it may take for a change made at another host to count here.
const SNAPSHOT_LIFE: Duration = Duration::from_millis(250);
const MAX_CANDIDATES: usize = 16;

pub struct Fleet {
    store: Arc<dyn Store>,
    snapshot: ArcSwapOption<Snapshot>,
    changed: AtomicBool,
    reading: tokio::sync::Mutex<()>,
}

/// The agents and jobs in the store, a moment ago.
pub struct Snapshot {
    taken: Instant,
    /// Online or recently so, and not revoked; in order of id.
    pub agents: Vec<Agent>,
    pub jobs: Vec<Job>,
    pub revoked: Vec<AgentId>,
}

pub struct Agent {
    pub presence: Presence,
    pub jobs: u32,
    /// Grants issued for it from this snapshot, which spreads a burst of requests.
    picks: AtomicU32,
}

/// Where a grant goes, and the key that this agent will accept.
pub struct Choice {
    pub agent_id: AgentId,
    pub key_id: KeyId,
    pub candidates: Vec<AgentId>,
}

impl Fleet {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            snapshot: ArcSwapOption::empty(),
            changed: AtomicBool::new(false),
            reading: Default::default(),
        }
    }

    /// Has the next snapshot read anew.
    pub fn mark_changed(&self) {
        self.changed.store(true, Ordering::Release);
    }

    /// A snapshot that has every change made at this host.
    pub async fn snapshot(&self) -> Result<Arc<Snapshot>, StoreError> {
        if self.changed.load(Ordering::Acquire) {
            self.read_since(Instant::now()).await
        } else {
            self.recent().await
        }
    }

    /// A snapshot that may lack the last moment's changes.
    pub async fn recent(&self) -> Result<Arc<Snapshot>, StoreError> {
        match self.snapshot.load_full().filter(|snapshot| snapshot.taken.elapsed() < SNAPSHOT_LIFE) {
            Some(snapshot) => Ok(snapshot),
            None => self.read_since(Instant::now() - SNAPSHOT_LIFE).await,
        }
    }

    /// Picks the least loaded agent that is online, fits `wanted` and trusts one of the core's keys.
    pub async fn choose(
        &self,
        core: &SigningCore,
        user: &str,
        wanted: Option<&str>,
        known: &[AgentId],
    ) -> Result<Choice, ApiError> {
        match self.snapshot().await?.choose(core, user, wanted, known) {
            Ok(choice) => Ok(choice),
            // The agent may just have connected to another host.
            Err(_) => self.read_since(Instant::now()).await?.choose(core, user, wanted, known),
        }
    }

    /// A refresh stays with its agent, even one that the host has lost sight of.
    pub async fn keep(&self, core: &SigningCore, grant: &VerifiedGrant) -> Result<Choice, ApiError> {
        let agent_id = grant.agent_id;
        self.require_not_revoked(agent_id).await?;
        let presence: Option<Presence> = get(&*self.store, Table::Agents, agent_id).await?;
        let key_id = presence.and_then(|presence| key_for(core, &presence)).unwrap_or(grant.key_id());
        Ok(Choice { agent_id, key_id, candidates: vec![agent_id] })
    }

    pub async fn require_not_revoked(&self, id: AgentId) -> Result<(), ApiError> {
        match self.store.get(Table::Revoked, &id.to_string()).await? {
            Some(_) => {
                Err(ApiError::forbidden("agent_revoked", format!("the operator has revoked agent {id}")))
            }
            None => Ok(()),
        }
    }

    pub async fn set_revoked(&self, id: AgentId, revoked: bool) -> Result<(), StoreError> {
        match revoked {
            true => {
                self.store.put(Table::Revoked, &id.to_string(), &to_json(&id), None, Expect::Anything).await?
            }
            false => self.store.remove(Table::Revoked, &id.to_string()).await?,
        };
        self.mark_changed();
        Ok(())
    }

    /// Requests that arrive together share one reading.
    async fn read_since(&self, since: Instant) -> Result<Arc<Snapshot>, StoreError> {
        let _alone = self.reading.lock().await;
        if let Some(snapshot) = self.snapshot.load_full().filter(|snapshot| snapshot.taken >= since) {
            return Ok(snapshot);
        }
        // Until the new one is in place, others must wait for it rather than use the old.
        self.snapshot.store(None);
        self.changed.store(false, Ordering::Release);
        let (taken, store) = (Instant::now(), &*self.store);
        let (present, jobs, revoked): (Vec<Presence>, Vec<Job>, Vec<AgentId>) = tokio::try_join!(
            list(store, Table::Agents),
            list(store, Table::Jobs),
            list(store, Table::Revoked)
        )?;
        let mut load: HashMap<_, u32> = HashMap::new();
        jobs.iter().for_each(|job| *load.entry((job.agent_id, job.boot)).or_default() += 1);
        let agent = |presence: Presence| Agent {
            jobs: load.get(&(presence.id, presence.boot)).copied().unwrap_or(0),
            picks: AtomicU32::new(0),
            presence,
        };
        let mut agents: Vec<_> =
            present.into_iter().filter(|presence| !revoked.contains(&presence.id)).map(agent).collect();
        agents.sort_unstable_by_key(|agent| agent.presence.id);
        let snapshot = Arc::new(Snapshot { taken, agents, jobs, revoked });
        self.snapshot.store(Some(snapshot.clone()));
        Ok(snapshot)
    }
}

impl Snapshot {
    pub fn agent(&self, id: AgentId) -> Option<&Agent> {
        self.agents.get(self.agents.binary_search_by_key(&id, |agent| agent.presence.id).ok()?)
    }

    pub fn online(&self) -> impl Iterator<Item = &Agent> + Clone {
        let now = now_ms();
        self.agents.iter().filter(move |agent| agent.presence.online_until_ms > now)
    }

    fn choose(
        &self,
        core: &SigningCore,
        user: &str,
        wanted: Option<&str>,
        known: &[AgentId],
    ) -> Result<Choice, ApiError> {
        let (wanted_id, now) = (wanted.and_then(|wanted| wanted.parse().ok()), now_ms());
        let is_wanted = |agent: &&Agent| match wanted_id {
            Some(id) => agent.presence.id == id,
            None => wanted.is_none_or(|name| agent.presence.name == name),
        };
        let is_usable =
            |agent: &&Agent| agent.jobs < agent.presence.sessions && key_for(core, &agent.presence).is_some();
        let usable = self.online().filter(is_wanted).filter(is_usable);
        let pinned = known
            .iter()
            .filter_map(|id| self.agent(*id))
            .filter(|agent| agent.presence.online_until_ms > now);

        // Among equals a user keeps getting the same agent, which has their workspaces.
        let affinity = u64::from_le_bytes(Digest::of(user.as_bytes()).prefix());
        let rank = |agent: &&Agent| {
            let Presence { id: AgentId([a, b, c, d, e, f, g, h, ..]), slots, .. } = agent.presence;
            let load = u64::from(agent.jobs) + u64::from(agent.picks.load(Ordering::Relaxed));
            (
                (load << 16) / u64::from(slots.max(1)),
                Reverse(slots),
                u64::from_le_bytes([a, b, c, d, e, f, g, h]) ^ affinity,
            )
        };
        let chosen = pinned
            .filter(is_wanted)
            .filter(is_usable)
            .min_by_key(rank)
            .or_else(|| usable.clone().min_by_key(rank));
        let Some((chosen, key_id)) = chosen.and_then(|agent| Some((agent, key_for(core, &agent.presence)?)))
        else {
            let which = wanted.map_or_else(String::new, |wanted| format!(" with the id or name {wanted:?}"));
            let mut online = self.online().filter(is_wanted).peekable();
            let cause =
                match (online.peek().is_some(), online.any(|agent| key_for(core, &agent.presence).is_some()))
                {
                    (false, _) => "is online",
                    (true, false) => {
                        "trusts this host's signing key; it must be built with the host's issuer.pub"
                    }
                    (true, true) => "has room: each is full or shutting down",
                };
            return Err(ApiError::unavailable("no_agent", format!("no agent{which} {cause}")));
        };
        chosen.picks.fetch_add(1, Ordering::Relaxed);
        let agent_id = chosen.presence.id;
        let others = usable.map(|agent| agent.presence.id).filter(|id| *id != agent_id);
        Ok(Choice {
            agent_id,
            key_id,
            candidates: [agent_id].into_iter().chain(others).take(MAX_CANDIDATES).collect(),
        })
    }
}

fn key_for(core: &SigningCore, agent: &Presence) -> Option<KeyId> {
    core.key_ids().find(|key| agent.keys.contains(key))
}
