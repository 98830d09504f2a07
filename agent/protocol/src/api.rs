//! The bodies of the grant routes, and of errors.

use serde::{Deserialize, Serialize};

use crate::grant::IceServer;
use crate::ids::{AgentId, Fingerprint, JobId};
use crate::secret::Secret;

/// The body of `POST /grant/request`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct GrantRequest {
    /// The SHA-256 of the DER certificate that the client will present, in any usual spelling.
    pub peer_fingerprint: Fingerprint,
    /// The data channels to be opened: 1 to 16 names.
    pub required_channels: Vec<String>,
    /// Cores wanted. The quota policy may grant fewer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_cores: Option<f64>,
    /// Mebibytes wanted. The quota policy may grant fewer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_mb: Option<u32>,
    /// The life wanted instead of 30 s. It is brought within 5 s and the operator's maximum.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_secs: Option<u32>,
    /// The id or name of the agent to use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<String>,
    /// Up to 64 agents that the client has pinned. One of them is chosen if any is online.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub known_agents: Vec<AgentId>,
}

/// The body of `POST /grant/refresh`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct RefreshRequest {
    /// The job's current grant, not yet expired.
    pub grant: Secret,
    /// The life wanted. Without it, that of the current grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_secs: Option<u32>,
}

/// The reply of both grant routes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct GrantReply {
    pub job_id: JobId,
    /// The signed token.
    pub grant: Secret,
    pub ttl_secs: u32,
    /// Fits `RTCPeerConnection` as it is.
    pub ice_servers: Vec<IceServer>,
    /// Up to 16 agents that could take the job, the chosen one first.
    pub candidates: Vec<AgentId>,
}

/// An RFC 9457 problem document.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Problem {
    /// Always `about:blank`; `code` tells problems apart.
    #[serde(rename = "type")]
    pub kind: String,
    pub title: String,
    pub status: u16,
    /// What happened, for a person.
    pub detail: String,
    /// What happened, for a program. Codes are stable.
    pub code: String,
    /// The entry in the host's decision log, where policies ran.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision_id: Option<String>,
    /// The same as the `Retry-After` header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_secs: Option<u32>,
}

/// The reply of `GET /whoami`: who the `authn` policy takes the caller for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Caller {
    pub user: String,
    pub groups: Vec<String>,
}

/// The reply of `GET /health`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Health {
    /// Always `ok`.
    pub status: String,
    pub version: String,
    /// The host's clock, in Unix milliseconds.
    pub time_ms: u64,
    /// How many agents are online; absent while the store cannot be reached.
    pub agents: Option<usize>,
    /// Counts the policy sets loaded since start-up.
    pub policy_generation: u64,
    /// Whether the last reload failed, so that an earlier set is serving.
    pub reload_failed: bool,
}
