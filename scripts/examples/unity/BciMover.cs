// Put this and BciClient.cs in Assets, add it to an object, and run
// `online-bci serve MODEL.bci --udp 127.0.0.1:5556`.
using OnlineBci;
using UnityEngine;

public class BciMover : MonoBehaviour
{
    public int port = 5556;
    public float metresPerSecond = 2f;
    BciClient bci;

    void OnEnable() { bci = new BciClient(port); }

    // Unity calls this when play mode ends, and before it reloads scripts: the port is free again.
    void OnDisable()
    {
        if (bci != null) bci.Dispose();
        bci = null;
    }

    void Update()
    {
        if (bci == null) return; // the port was taken, as Unity's console says
        float step = metresPerSecond * Time.deltaTime;
        switch (bci.Latest.Command)
        {
            case "left_hand": transform.Translate(-step, 0f, 0f); break;
            case "right_hand": transform.Translate(step, 0f, 0f); break;
            case "feet": transform.Translate(0f, 0f, step); break;
        }
    }
}
