import type { Command } from 'commander';
import { type Diagnosis, diagnose } from './doctor-checks.js';
import { gatherFacts } from './doctor-facts.js';
import { examples } from './help.js';

const STATUS_WIDTH = 'warn'.length + 2;

export function formatDiagnosis({ ok, checks }: Diagnosis): string {
  const nameWidth = Math.max(...checks.map(({ name }) => name.length)) + 2;
  const indent = ' '.repeat(STATUS_WIDTH + nameWidth + 2);
  const lines = checks.flatMap(({ name, status, summary, remedy }) => [
    status.padEnd(STATUS_WIDTH) + name.padEnd(nameWidth) + summary,
    ...remedy.map((line) => indent + line),
  ]);
  const verdict = ok
    ? 'This host can do RDMA. `prereg selftest` tries it.'
    : 'This host cannot do RDMA yet. Start with the first check that fails.';
  return [...lines, '', verdict].join('\n');
}

export function addDoctorCommand(program: Command): void {
  program
    .command('doctor')
    .description('check whether this host can do RDMA, and say how to fix it if not')
    .option('--json', 'print the checks and the devices as one object')
    .addHelpText(
      'after',
      examples({
        'prereg doctor': 'the status is 1 if a check fails',
        'PREREG_DEVICE=mlx5_1 prereg doctor': 'check one device',
      }),
    )
    .action(({ json }: { json?: boolean }) => {
      const facts = gatherFacts();
      const diagnosis = diagnose(facts);
      console.log(
        json ? JSON.stringify({ ...diagnosis, devices: facts.devices }, null, 2) : formatDiagnosis(diagnosis),
      );
      process.exitCode = diagnosis.ok ? 0 : 1;
    });
}
