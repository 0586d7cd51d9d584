/** The CPU time of all this process's threads while `wait` runs, over the time that passes. */
export async function shareOfCore(wait) {
  const start = performance.now();
  const before = process.cpuUsage();
  await wait();
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000 / (performance.now() - start);
}
