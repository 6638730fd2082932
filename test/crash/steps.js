// The moments at which a transaction is stopped. Each request of the protocol can be at one of these:
//
//   before    never delivered
//   late      delivered only after its sender has died and recovery has run
//   during    carried out, and the answer withheld
//   after     answered
//   torn      a write to a log file of which only half arrives

const moments = ['before', 'late', 'during', 'after'];

/** Every way to give each branch one moment. The branches of a phase run side by side, so each way can happen. */
function combinations([branch, ...others]) {
  if (!branch) return [{}];
  return combinations(others).flatMap((rest) => moments.map((moment) => ({ [branch]: moment, ...rest })));
}

function phaseSteps(phase, branches) {
  return combinations(branches).map((at) => {
    const words = Object.entries(at).map(([branch, moment]) => `${branch} ${moment}`);
    return { name: `${phase}: ${words.join(', ')}`, phase, at, isOver: Object.values(at).every((m) => m === 'after') };
  });
}

/**
 * The steps of one set-up. `decided` says whether the decision is stored by then. "After every prepare" is
 * "before the decision", and "after the decision" is "before every commit".
 */
export function stepsOf({ prepares, decider }) {
  const deciding = ['before', decider === 'file' ? 'torn' : 'late', 'during'];
  return [
    ...phaseSteps('prepare', prepares)
      .filter((step) => !step.isOver)
      .map((step) => ({ ...step, decided: false })),
    ...deciding.map((moment) => ({
      name: `decision: ${moment}`,
      phase: 'decision',
      at: { [decider]: moment },
      decided: moment === 'during',
    })),
    ...phaseSteps('commit', prepares).map((step) => ({ ...step, decided: true })),
  ];
}

export const isLate = (step) => Object.values(step.at).includes('late');

/** How many branches the servers must list as prepared while a transaction is held at `step`. */
export function preparedAt(step, { prepares }) {
  const carriedOut = Object.values(step.at).filter((moment) => moment === 'during' || moment === 'after').length;
  return { prepare: carriedOut, decision: prepares.length, commit: prepares.length - carriedOut }[step.phase];
}
