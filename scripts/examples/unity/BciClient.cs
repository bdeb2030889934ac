// Receives the frames of `online-bci serve --udp 127.0.0.1:5556`. It needs only the standard library.
//
//   var bci = new OnlineBci.BciClient(5556);
//   string command = bci.Latest.Command;   // a class, or null; never blocks
//   bci.Dispose();                         // in OnDisable, so that it stops with play mode
//
// A port takes one client, so share it among your objects. Frames that queued while the game was
// suspended do not count. With an address other than loopback, anyone who can reach the port can
// send commands.
//
// UDP is not encrypted. For that you need ZeroMQ, through NetMQ. This advice comes from its source
// and its users' reports, and has not been tried:
// - NetMQ has no CONFLATE. Receive on a thread of your own, and keep the newest frame with the time
//   of its arrival. In Update, treat one older than 250 ms as no command.
// - Call AsyncIO.ForceDotNet.Force() before making a socket, and receive with a timeout
//   (TryReceiveFrameString). On quitting, end the thread, dispose of the socket and call
//   NetMQConfig.Cleanup(). Otherwise the editor freezes.
// - Use tcp://. NetMQ's ipc:// is not libzmq's.
using System;
using System.Collections.Generic;
using System.Diagnostics;
using System.Globalization;
using System.Net;
using System.Net.Sockets;
using System.Text;
using System.Text.RegularExpressions;
using System.Threading;

namespace OnlineBci
{
    /// <summary>One decision, or the reason why there is none.</summary>
    public sealed class BciFrame
    {
        public string RunId = "", Source = "", Status = "no_signal", Detail = "no frames";
        /// <summary>The class that the user holds now, or null.</summary>
        public string Command;
        /// <summary>Rises by one with each new command.</summary>
        public long CommandId;
        public long Seq;
        /// <summary>True for a replay or a simulation.</summary>
        public bool Replayed;
        /// <summary>By class. Empty where the frame has none.</summary>
        public readonly Dictionary<string, float> Probabilities = new Dictionary<string, float>();
        internal double Expires;
    }

    /// <summary>The newest frame, kept up to date by a thread.</summary>
    public sealed class BciClient : IDisposable
    {
        const int TickMicroseconds = 20000;
        readonly Stopwatch clock = Stopwatch.StartNew();
        readonly Socket socket;
        readonly Thread thread;
        readonly double timeoutSeconds;
        volatile BciFrame newest = new BciFrame();
        volatile bool closed;

        /// <summary>
        /// Listens on loopback, unless given another address of this machine. Throws
        /// SocketException if the port is taken.
        /// </summary>
        public BciClient(int port = 5556, double timeoutSeconds = 0.25, IPAddress address = null)
        {
            this.timeoutSeconds = timeoutSeconds;
            var place = new IPEndPoint(address ?? IPAddress.Loopback, port);
            socket = new Socket(place.AddressFamily, SocketType.Dgram, ProtocolType.Udp);
            try { socket.Bind(place); }
            catch { socket.Close(); throw; }
            socket.Blocking = false;
            thread = new Thread(Receive) { IsBackground = true, Name = "online-bci" };
            thread.Start();
        }

        /// <summary>The state now. After silence, its status is "no_signal" and it has no command.</summary>
        public BciFrame Latest
        {
            get
            {
                BciFrame frame = newest;
                if (!closed && clock.Elapsed.TotalSeconds < frame.Expires) return frame;
                return new BciFrame
                {
                    RunId = frame.RunId, Source = frame.Source, Replayed = frame.Replayed,
                    Seq = frame.Seq, CommandId = frame.CommandId,
                };
            }
        }

        /// <summary>Ends the thread and frees the port, within some 20 ms.</summary>
        public void Dispose()
        {
            closed = true;
            thread.Join();
            socket.Close();
        }

        void Receive()
        {
            var buffer = new byte[65536];
            // A datagram came after the socket was last found empty, and ages from then. So those
            // that queued while the game was suspended have expired by the time they are read.
            double emptied = 0;
            while (!closed)
            {
                try
                {
                    double now = clock.Elapsed.TotalSeconds;
                    if (!socket.Poll(0, SelectMode.SelectRead))
                    {
                        emptied = now;
                        socket.Poll(TickMicroseconds, SelectMode.SelectRead);
                        continue;
                    }
                    BciFrame frame = Parse(Encoding.UTF8.GetString(buffer, 0, socket.Receive(buffer)));
                    if (frame == null || (frame.RunId == newest.RunId && frame.Seq <= newest.Seq))
                        continue; // UDP may repeat datagrams, and change their order
                    frame.Expires = emptied + timeoutSeconds;
                    newest = frame;
                }
                catch (SocketException) { Thread.Sleep(TickMicroseconds / 1000); }
            }
        }

        /// <summary>The frame in a message, or null if it is none.</summary>
        static BciFrame Parse(string message)
        {
            try
            {
                var keys = (Dictionary<string, object>)new JsonReader(message).Value(0);
                if ((double)keys["v"] != 1) return null;
                var frame = new BciFrame
                {
                    RunId = (string)keys["run_id"], Source = (string)keys["source"],
                    Status = (string)keys["status"], Detail = (string)keys["detail"],
                    Seq = (long)(double)keys["seq"], CommandId = (long)(double)keys["command_id"],
                    Replayed = (bool)keys["replayed"],
                };
                if (frame.Status == "ok") frame.Command = (string)keys["command"];
                if (keys["probabilities"] != null)
                    foreach (var each in (Dictionary<string, object>)keys["probabilities"])
                        frame.Probabilities[each.Key] = (float)(double)each.Value;
                return frame;
            }
            catch (SystemException) { return null; } // bad JSON, a missing key or a wrong type
        }

        // Unity's JsonUtility reads no dictionaries, and Unity has no System.Text.Json.
        sealed class JsonReader
        {
            static readonly Regex Token = new Regex(@"\G\s*(""(?:[^""\\]|\\.)*""|[\w.+-]+|\S)");
            Match next;

            public JsonReader(string text) { next = Token.Match(text); }

            public object Value(int depth)
            {
                if (depth > 16) throw new FormatException();
                if (Skip("{"))
                {
                    var keys = new Dictionary<string, object>();
                    for (; !Skip("}"); Skip(","))
                    {
                        var key = (string)Value(depth + 1);
                        if (!Skip(":")) throw new FormatException();
                        keys[key] = Value(depth + 1);
                    }
                    return keys;
                }
                if (Skip("["))
                {
                    var items = new List<object>();
                    for (; !Skip("]"); Skip(",")) items.Add(Value(depth + 1));
                    return items;
                }
                if (Skip("null")) return null;
                if (Skip("true")) return true;
                if (Skip("false")) return false;
                string token = next.Groups[1].Value;
                next = next.NextMatch();
                if (token.StartsWith("\"", StringComparison.Ordinal))
                    return Regex.Unescape(token.Substring(1, token.Length - 2));
                return double.Parse(token, NumberStyles.Float, CultureInfo.InvariantCulture);
            }

            bool Skip(string token)
            {
                if (next.Groups[1].Value != token) return false;
                next = next.NextMatch();
                return true;
            }
        }
    }
}
