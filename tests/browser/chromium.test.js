import * as scenarios from "./scenarios/index.js";
import { inBrowser } from "./support/world.js";

inBrowser("Chromium", scenarios);
