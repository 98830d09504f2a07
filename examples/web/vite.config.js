import { defaultClientConditions, defineConfig } from "vite";

export default defineConfig({
  base: "./",
  clearScreen: false,
  // Takes the library from its source, so that it need not be built first.
  resolve: { conditions: ["aegis-source", ...defaultClientConditions] },
  // On any other port the page would have an origin that the host does not allow.
  server: { host: "127.0.0.1", port: 5173, strictPort: true },
});
