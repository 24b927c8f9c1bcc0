#!/usr/bin/env node
import { launch } from "../setup/launch.js";

await launch(process.argv.slice(2));
