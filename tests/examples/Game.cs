// Stands in for Unity: just enough of it to run BciMover. Prints each change of what that does.
// A line on standard input ends play mode and starts it again; the end of the input quits.
using System;
using System.Linq;
using System.Reflection;
using System.Threading;
using OnlineBci;

namespace UnityEngine
{
    public class MonoBehaviour { public Transform transform = new Transform(); }
    public static class Time { public static float deltaTime = 0.005f; }

    public class Transform
    {
        public string Moved;
        public void Translate(float x, float y, float z) { Moved = x < 0 ? "left" : x > 0 ? "right" : "ahead"; }
    }
}

static class Game
{
    const BindingFlags Private = BindingFlags.NonPublic | BindingFlags.Instance;
    static volatile bool restart, quit;

    static void Main(string[] arguments)
    {
        Console.OutputEncoding = new System.Text.UTF8Encoding(false);
        // A culture that writes 0,75.
        System.Globalization.CultureInfo.DefaultThreadCurrentCulture = new System.Globalization.CultureInfo("de-DE");
        new Thread(() => { while (Console.ReadLine() != null) restart = true; quit = true; }).Start();
        var mover = new BciMover { port = int.Parse(arguments[0]) };
        Action<string> send = name => typeof(BciMover).GetMethod(name, Private).Invoke(mover, null);
        send("OnEnable");
        for (string shown = null; !quit; Thread.Sleep(5))
        {
            if (restart)
            {
                restart = false;
                send("OnDisable");
                send("OnEnable");
                Console.WriteLine("restarted");
                shown = null;
            }
            mover.transform.Moved = "still";
            send("Update");
            BciFrame frame = ((BciClient)typeof(BciMover).GetField("bci", Private).GetValue(mover)).Latest;
            string line = frame.Command == null ? "stop: " + frame.Status : "go: " + frame.Command;
            if (arguments.Length > 1)
                line += " " + mover.transform.Moved + " "
                    + string.Join(" ", frame.Probabilities.Select(p => p.Key + "=" + (int)(100 * p.Value)));
            if (line != shown) Console.WriteLine(shown = line);
        }
        send("OnDisable");
    }
}
