// npm runs this before it packs, and when it installs certkeep from a git URL.
import { build, installDependencies } from './setup.js';

installDependencies();
build('--release');
