/* A feedback law, written by control-neoc.
 *
 * Sample time: 0.1
 * The trim, ranges and limits below are those at the nominal parameters,
 * or at the nearest values within their ranges.
 *
 * States, with their trim and tested range:
 *   x[0] "position": 0 in [-3.39682, 3.39682]
 *   x[1] "speed": 0 in [-1.1005, 1.1005]
 * Parameters, with their nominal value and range:
 *   estimated "wind": 0 in [-0.6, 0.6]
 * Inputs, with their trim and limits:
 *   u[0] "push": -7.55972e-17 in [-2, 2]
 * State limits and constraints:
 *   "speed" in [-1, 1]
 * The step's measurements:
 *   y[0] "y"
 */
#ifndef LAW_LAW_H
#define LAW_LAW_H

#define LAW_STATES 2
#define LAW_PARAMETERS 0
#define LAW_INPUTS 1
#define LAW_MEASUREMENTS 1

/* The flags of the result. With any of them, u is still finite and within its limits. */
#define LAW_STATE_OUTSIDE 1 /* the state is outside the tested region */
#define LAW_PARAMETER_OUTSIDE 2 /* the nearest value in the range was used, or estimated */
#define LAW_NOT_FINITE 4 /* a parameter was taken as nominal, or a measurement skipped; a
                                state gave the trim input */
#define LAW_RESTARTED 8 /* the estimate left the model's domain, and the filter began again */
#define LAW_OUT_OF_REACH 16 /* a set point cannot be held, so the nearest that can is */
#define LAW_UNCONVERGED 32 /* a plan ran out of iterations, and its latest input was used */

#ifdef __cplusplus
extern "C" {
#endif

typedef float law_real;

/* Write the inputs for the state x and the parameters p to u. Return 0, or flags.
 * Without parameters, p may be null. */
int law_control(const float *x, const float *p, float *u);

/* Write the states and the inputs at the trim. Return 0, or flags. */
int law_trim(const float *p, float *x, float *u);

/* All that the controller carries from one sample to the next. The caller owns it. */
typedef struct {
    int started;
    float past[1];
    float integrals[1];
    float travel[2];
    float lost[2];
    float estimate[3];
    float root[3][3];
    float unsummed[3];
} law_state;

/* Start at the trim. */
void law_reset(law_state *state);

/* Write the inputs for one sample, from its measurements y. Return 0, or flags. */
int law_step(law_state *state, const float *y, const float *p, float *u);

/* Take a sample while something else drives the plant with u. A later step has no bump. */
int law_observe(law_state *state, const float *y, const float *p, const float *u);

#ifdef __cplusplus
}
#endif

#endif
