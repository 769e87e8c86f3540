// Prints the last line of .ci/run from vitest's JSON report, and sets the exit status.
import { readFileSync } from 'node:fs';

const [reportFile, testStatus, failedChecks] = process.argv.slice(2);
const report = JSON.parse(readFileSync(reportFile, 'utf8') || '{}');
const { numPassedTests = 0, numFailedTests = 0, testResults = [] } = report;

// A file that fails to load, or whose set-up fails, has no failed test of its own.
const isFailed = ({ status }) => status === 'failed';
const brokenFiles = testResults.filter(
  (file) => isFailed(file) && !file.assertionResults.some(isFailed),
);
const failedTests = Math.max(numFailedTests + brokenFiles.length, testStatus === '0' ? 0 : 1);
const failed = failedTests + Number(failedChecks);

console.log(`${numPassedTests} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
