#!/usr/bin/env node
// The build copies this to dist/certkeep.cjs. It keeps to ES5, so that any Node gets as far as the check.
'use strict';

var version = process.versions.node.split('.').map(Number);

if (version[0] > 20 || (version[0] === 20 && version[1] >= 19)) {
  require('./main.cjs').command().main();
} else {
  var message = 'certkeep needs Node 20.19 or newer, and this is Node ' + process.versions.node;
  var hint = 'Install a newer one from https://nodejs.org/en/download, and put it first on PATH.';
  var line = { level: 'error', message: message, code: 'node-too-old', hint: hint };
  var isJson = process.argv.indexOf('--json') !== -1;
  console.error(isJson ? JSON.stringify(line) : message + '\n  ' + hint);
  process.exitCode = 2;
}
