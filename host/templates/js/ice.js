// Adds a STUN server.
import schema from "./settings.schema.js";

/** @type {{ stun_url?: string }} */
let settings = {};

/** @returns {string} */
export function settingsSchema() {
  return JSON.stringify(schema);
}

/** @param {string} text */
export function configure(text) {
  settings = JSON.parse(text);
}

/** @param {{ soFar?: object[] }} request */
export function grantIce({ soFar }) {
  const added = settings.stun_url ? [{ urls: [settings.stun_url] }] : [];
  return { tag: "granted", val: [...(soFar ?? []), ...added] };
}
