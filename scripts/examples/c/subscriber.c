/* Print the command whenever it changes, and "stop" when there is none or the daemon is silent.
 *
 *   apt-get install libzmq3-dev libcjson-dev
 *   cc subscriber.c -o subscriber -lzmq -lcjson && ./subscriber tcp://127.0.0.1:5555
 */
#include <cjson/cJSON.h>
#include <stdio.h>
#include <string.h>
#include <zmq.h>

#define SILENCE_MS 250

static void set(void *socket, int option, int value) {
    zmq_setsockopt(socket, option, &value, sizeof value);
}

static const char *text(const cJSON *frame, const char *key) {
    return cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(frame, key));
}

/* Wait for the next frame, and put what to do about it in `action`. */
static void decide(void *socket, char *action, size_t size) {
    zmq_msg_t message;
    zmq_msg_init(&message);
    int length = zmq_msg_recv(&message, socket, 0);
    /* A message has no closing NUL. */
    cJSON *frame = length > 0 ? cJSON_ParseWithLength(zmq_msg_data(&message), length) : NULL;
    const char *status = text(frame, "status"), *command = text(frame, "command");

    if (length < 0)
        snprintf(action, size, "stop: silence");
    else if (!status || cJSON_GetNumberValue(cJSON_GetObjectItemCaseSensitive(frame, "v")) != 1)
        snprintf(action, size, "stop: not a frame");
    else if (strcmp(status, "ok") != 0)
        snprintf(action, size, "stop: %s", status);
    else if (!command)
        snprintf(action, size, "stop: no command");
    else
        snprintf(action, size, "go: %s", command);
    cJSON_Delete(frame);
    zmq_msg_close(&message);
}

int main(int argc, char **argv) {
    const char *endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:5555";
    void *socket = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
    set(socket, ZMQ_CONFLATE, 1); /* keep only the newest frame; it must precede zmq_connect */
    set(socket, ZMQ_RCVTIMEO, SILENCE_MS);
    set(socket, ZMQ_HEARTBEAT_IVL, 100); /* drop a cut link, and the old frames queued on it */
    set(socket, ZMQ_HEARTBEAT_TIMEOUT, SILENCE_MS);
    zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0);
    if (zmq_connect(socket, endpoint) != 0) {
        fprintf(stderr, "cannot connect to %s: %s\n", endpoint, zmq_strerror(zmq_errno()));
        return 1;
    }
    char action[256], shown[sizeof action] = "";
    for (;;) {
        decide(socket, action, sizeof action);
        if (strcmp(action, shown) != 0) {
            puts(strcpy(shown, action));
            fflush(stdout);
        }
    }
}
