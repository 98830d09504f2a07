// Keeps terminals for one group.
import schema from "./settings.schema.js";

/** @type {{ terminal_group?: string }} */
let settings = {};

/** @returns {string} */
export function settingsSchema() {
  return JSON.stringify(schema);
}

/** @param {string} text */
export function configure(text) {
  settings = JSON.parse(text);
}

/** @param {{ identity: { groups: string[] }, requested: string[], soFar?: object[] }} request */
export function grantChannels({ identity, requested, soFar }) {
  const group = settings.terminal_group ?? "admins";
  if (requested.includes("pty") && !identity.groups.includes(group)) {
    return { tag: "refused", val: { message: `terminals are for the group ${group}` } };
  }
  // After another link its limits stand. As the first link, this one sets them.
  const channels = soFar ?? requested.map((name) => ({ name, maxBandwidthKbps: 50000, maxMessageRate: 1000 }));
  return { tag: "granted", val: channels };
}
