// Loaded into a server during the soak. For each line on standard input, it prints the memory still in use.
process.stdin.on('data', () => {
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  console.log(`memory ${heapUsed} ${external}`);
});
