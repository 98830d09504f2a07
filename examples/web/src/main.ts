import { build } from "./build.js";
import { setUpConnection } from "./connection.js";
import { element } from "./dom.js";
import { setUpPanels } from "./panel.js";
import { setUpProject } from "./project.js";
import { shell } from "./shell.js";

setUpConnection();
setUpProject();
setUpPanels([build, shell]);

element("job").onsubmit = (event) => {
  event.preventDefault();
  build.toggle();
};
element("shell").onclick = () => shell.toggle();
